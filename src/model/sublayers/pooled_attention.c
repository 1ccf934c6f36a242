/* DeepSeek-V4's attention for many tokens. Since all heads share their keys, each token's attention is two
 * matrix products. */
#include "model/sublayers/pooled_attention.h"

#include "base/stop.h"
#include "model/sublayers/heads.h"

static void describe(nw_describer *describer, const nw_config *config, int64_t block)
{
    const nw_block_traits *traits = &config->of_block[block];
    const int64_t dim = config->head_dim, grouped = config->output_groups * config->output_rank,
                  values = (1 + traits->has_indexer) * dim;
    nw_describe_site(describer, config->hidden, false);
    nw_describe_matrix(describer, Q_A, "attn_q_a", config->query_rank, false);
    nw_describe_matrix(describer, KV, "attn_kv", dim, false);
    nw_describe_site(describer, config->query_rank, false);
    nw_describe_matrix(describer, Q_B, "attn_q_b", config->heads * dim, false);
    nw_describe_site(describer, grouped, true);
    nw_describe_matrix(describer, OUT, "attn_output_b", config->hidden, false);
    nw_describe_norm(describer, Q_NORM, "attn_q_a_norm", config->query_rank);
    nw_describe_norm(describer, KV_NORM, "attn_kv_a_norm", dim);
    nw_describe_tensor(describer, SINKS,
                       (nw_exact_tensor){NW_SLOT_PARAMETER, "attn_sinks", .columns = config->heads});
    nw_describe_tensor(describer, GROUPED,
                       (nw_exact_tensor){NW_SLOT_PARAMETER, "attn_output_a", grouped,
                                         config->heads * dim / config->output_groups, false});
    if (!traits->pooling)
        return;
    nw_describe_tensor(
        describer, POOL_VALUES,
        (nw_exact_tensor){NW_SLOT_PARAMETER, "attn_compressor_kv", values, config->hidden, false});
    nw_describe_tensor(
        describer, POOL_GATES,
        (nw_exact_tensor){NW_SLOT_PARAMETER, "attn_compressor_gate", values, config->hidden, false});
    nw_describe_tensor(
        describer, POOL_BIAS,
        (nw_exact_tensor){NW_SLOT_PARAMETER, "attn_compressor_ape", traits->pooling, values, false});
    nw_describe_tensor(describer, POOL_NORM,
                       (nw_exact_tensor){NW_SLOT_FIXED_NORM, "attn_compressor_norm", .columns = dim});
    nw_describe_indexer(describer, config, block);
}

static double mixing_flops(const nw_config *config, int64_t block, int64_t tokens)
{
    const nw_block_traits *traits = &config->of_block[block];
    const int64_t runs = traits->pooling ? tokens / traits->pooling / 2 : 0;
    const double pairs =
        nw_attention_pairs(config, block, tokens) +
        (double)(tokens * (traits->has_indexer ? nw_min(runs, config->indexer.keeps) : runs));
    return (4 * pairs + 2 * (double)(tokens * config->output_rank)) *
           (double)(config->heads * config->head_dim);
}

typedef struct {
    nw_positions positions;
    nw_pooled_places at;
    nw_panels all;
    nw_rows normed, memories, memory_gradients; /* the last only on a tape */
    nw_indexer_buffers indexer;
    nw_scratch
        scratch; /* a panel's queries as rows, on a tape their gradients too, and what one query sees */
} pooled_buffers;

/* On a tape it holds the gradients. */
static int64_t shared_features(const nw_workspace *workspace)
{
    return nw_place_pooled_attention(&workspace->config, workspace->taped).end;
}

static void *lay_out(const nw_workspace *workspace, nw_pool *pool)
{
    const nw_config *config = &workspace->config;
    const int64_t floats = config->heads * config->head_dim * NW_PANEL * (workspace->taped ? 3 : 1) +
                           nw_seen_floats(config, workspace->tokens);
    pooled_buffers own = {.positions = nw_lay_out_positions(workspace, pool),
                          .at = nw_place_pooled_attention(config, workspace->taped),
                          .all = workspace->shared,
                          .normed = nw_new_rows(workspace, config->hidden, pool),
                          .memories = nw_new_rows(workspace, nw_memory_floats(config), pool),
                          .indexer = nw_lay_out_indexer(workspace, pool),
                          .scratch = {NW_NEW(pool, float, floats * workspace->scratch.threads), floats,
                                      workspace->scratch.threads}};
    if (workspace->taped) {
        own.all = nw_new_panels(workspace, own.at.end, pool);
        own.memory_gradients = nw_new_rows(workspace, nw_memory_floats(config), pool);
    }
    return nw_pool_copy(pool, &own, sizeof own);
}

static void turn_tails(const nw_visit *visit, float direction, nw_panels all, int64_t first, int64_t count)
{
    const nw_config *config = &visit->workspace->config;
    nw_rotate_heads(
        visit, &((const pooled_buffers *)visit->buffers)->positions, direction,
        (nw_heads){nw_panels_from(all, first + config->head_dim - config->rope_dim), config->head_dim},
        count);
}

/* The memories from the start of a token's sequence on, from their feature `first`. */
static nw_rows sequence_of(const pooled_buffers *own, nw_rows memories, int64_t token, int64_t first)
{
    return (nw_rows){nw_row_at(memories, token - own->positions.ages[token]) + first, memories.stride};
}

static nw_status remember(const nw_visit *visit)
{
    const pooled_buffers *own = visit->buffers;
    const nw_config *config = &visit->workspace->config;
    const nw_pooling pooling = nw_pooling_of_keys(&visit->parameters);
    const nw_norm norm = nw_role_norm(&visit->parameters, KV_NORM, config->head_dim);
    const nw_panels key = nw_panels_from(own->all, own->at.key);
    nw_norm_runs(visit, &norm, 1, nw_panels_from(own->all, own->at.raw_key), key, (nw_panels){0});
    turn_tails(visit, 1, own->all, own->at.key, 1);
    nw_panels_to_strided_rows(visit->tokens, config->head_dim, key, own->memories.data, own->memories.stride);
    nw_panels_to_rows(visit->tokens, config->hidden, visit->workspace->stream, own->normed.data);
    NW_TRY(nw_cluster_agree(visit->workspace->team, nw_project_for_pooling(&visit->parameters, visit->tokens,
                                                                           own->normed, own->memories)));
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < visit->tokens; token++)
        if (pooling.size && nw_ends_run(&pooling, own->positions.ages[token]))
            nw_pool_key(&pooling, sequence_of(own, own->memories, token, 2 * pooling.dim),
                        own->positions.ages[token], nw_row_at(own->memories, token) + pooling.dim);
    return nw_choose_runs(visit, &own->indexer, own->positions.ages,
                          nw_panels_from(own->all, own->at.normed_latent));
}

static const float *choice_of(const pooled_buffers *own, int64_t token)
{
    return own->indexer.choices.data ? nw_row_at(own->indexer.choices, token) : NULL;
}

static nw_status attend(const nw_visit *visit)
{
    const pooled_buffers *own = visit->buffers;
    nw_cluster *team = visit->workspace->team;
    const int64_t width = visit->workspace->config.heads * visit->workspace->config.head_dim;
    const nw_range panels = nw_cluster_share(team, nw_cluster_rank(team), nw_panel_count(visit->tokens), 1);
#pragma omp parallel for schedule(dynamic) num_threads(nw_scratch_threads(&own->scratch))
    for (int64_t panel = panels.first; panel < panels.first + panels.count; panel++) {
        float *rows = nw_scratch_mine(&own->scratch);
        const int64_t count = nw_stop_requested() ? 0 : nw_panel_tokens(visit->tokens, panel);
        nw_panel_to_rows(count, width, nw_panel_at(own->all, panel, own->at.queries), rows);
        for (int64_t i = 0, token = panel * NW_PANEL; i < count; i++, token++)
            nw_attend_to_memories(&visit->parameters, sequence_of(own, own->memories, token, 0).data,
                                  own->positions.ages[token], choice_of(own, token), rows + i * width,
                                  rows + NW_PANEL * width, rows + i * width);
        nw_panel_from_rows(count, width, rows, nw_panel_at(own->all, panel, own->at.attended));
    }
    return nw_team_gather_panels(team, nw_stop_status(), visit->tokens, width,
                                 nw_panels_from(own->all, own->at.attended));
}

/* Transposed, it adds. */
static nw_status multiply_groups(const nw_visit *visit, bool transposed, nw_panels all)
{
    const nw_pooled_places *at = &((const pooled_buffers *)visit->buffers)->at;
    const int64_t rank = visit->workspace->config.output_rank;
    for (int64_t group = 0; group < visit->workspace->config.output_groups; group++) {
        const nw_tensor weights = nw_tensor_rows(nw_role_tensor(visit, GROUPED), group * rank, rank);
        const nw_panels heads = nw_panels_from(all, at->attended + group * weights.layout.columns),
                        narrow = nw_panels_from(all, at->grouped + group * rank);
        NW_TRY(nw_exact_linear(visit, &weights, transposed, transposed ? narrow : heads,
                               transposed ? heads : narrow));
    }
    return NW_OK;
}

static nw_status forward(const nw_visit *visit)
{
    const pooled_buffers *own = visit->buffers;
    const nw_workspace *workspace = visit->workspace;
    const nw_config *config = &workspace->config;
    const int site = visit->sublayer->first_site;
    const nw_panels latent = nw_panels_from(own->all, own->at.normed_latent),
                    raw_queries = nw_panels_from(own->all, own->at.raw_queries),
                    grouped = nw_panels_from(own->all, own->at.grouped);
    const nw_norm latent_norm = nw_role_norm(&visit->parameters, Q_NORM, config->query_rank),
                  query_norm = nw_config_norm(config, config->head_dim, NULL, NULL);
    if (nw_reach(visit, site, workspace->stream))
        return NW_OK;
    NW_TRY(nw_site_forward(visit, site, workspace->stream, NW_LINEAR_STORE, own->all));
    nw_norm_runs(visit, &latent_norm, 1, own->all, latent, (nw_panels){0});
    if (nw_reach(visit, site + 1, latent))
        return NW_OK;
    NW_TRY(nw_site_forward(visit, site + 1, latent, NW_LINEAR_STORE, raw_queries));
    nw_find_positions(visit, &own->positions);
    nw_norm_runs(visit, &query_norm, config->heads, raw_queries, nw_panels_from(own->all, own->at.queries),
                 (nw_panels){0});
    turn_tails(visit, 1, own->all, own->at.queries, config->heads);
    NW_TRY(remember(visit));
    NW_TRY(attend(visit));
    turn_tails(visit, -1, own->all, own->at.attended, config->heads);
    NW_TRY(multiply_groups(visit, false, own->all));
    if (nw_reach(visit, site + 2, grouped))
        return NW_OK;
    return nw_site_forward(visit, site + 2, grouped, NW_LINEAR_STORE, workspace->stream);
}

/* Replaces the queries by their gradient, and adds to that of the memories. */
static nw_status token_backward(const nw_visit *visit, int64_t token, float *queries,
                                const float *output_gradient, float *scratch)
{
    const pooled_buffers *own = visit->buffers;
    const nw_config *config = &visit->workspace->config;
    const int64_t age = own->positions.ages[token], heads = config->heads, dim = config->head_dim;
    const float scale = nw_attention_scale(config, visit->block->shape->index);
    const nw_seen_keys seen =
        nw_weigh_seen_keys(&visit->parameters, sequence_of(own, own->memories, token, 0).data, age,
                           choice_of(own, token), queries, scratch);
    const int64_t count = seen.count;
    NW_TRY(nw_gemm_threaded(heads, count, dim, 1, nw_row_major(output_gradient, dim),
                            nw_transposed(seen.keys, dim), 0, seen.gradient, count));
    for (int64_t first = 0; first < heads * count; first += count) {
        const float expected = nw_dot(count, seen.probabilities + first, seen.gradient + first);
        for (int64_t at = first; at < first + count; at++)
            seen.gradient[at] = scale * seen.probabilities[at] * (seen.gradient[at] - expected);
    }
    float *query_gradient = own->scratch.data + own->scratch.floats - heads * dim;
    NW_TRY(nw_gemm_threaded(heads, dim, count, 1, nw_row_major(seen.gradient, count),
                            nw_row_major(seen.keys, dim), 0, query_gradient, dim));
    NW_TRY(nw_gemm_threaded(count, dim, heads, 1, nw_transposed(seen.gradient, count),
                            nw_row_major(queries, dim), 0, seen.keys, dim));
    NW_TRY(nw_gemm_threaded(count, dim, heads, 1, nw_transposed(seen.probabilities, count),
                            nw_row_major(output_gradient, dim), 1, seen.keys, dim));
    memcpy(queries, query_gradient, (size_t)(heads * dim) * sizeof *queries);
    for (int64_t place = 0; place < count; place++)
        nw_add_scaled(dim, 1, seen.keys + place * dim,
                      sequence_of(own, own->memory_gradients, token, 0).data +
                          nw_offset_of_seen(&visit->parameters, age, choice_of(own, token), place));
    return NW_OK;
}

/* Tokens take turns, since they add to the same keys. */
static nw_status attend_backward(const nw_visit *visit, nw_panels gradients)
{
    const pooled_buffers *own = visit->buffers;
    const nw_pooling pooling = nw_pooling_of_keys(&visit->parameters);
    const int64_t width = visit->workspace->config.heads * pooling.dim;
    float *queries = own->scratch.data, *outputs = queries + NW_PANEL * width;
    memset(own->memory_gradients.data, 0, (size_t)(visit->tokens * own->memories.stride) * sizeof(float));
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++) {
        const int64_t count = nw_panel_tokens(visit->tokens, panel);
        nw_panel_to_rows(count, width, nw_panel_at(own->all, panel, own->at.queries), queries);
        nw_panel_to_rows(count, width, nw_panel_at(gradients, panel, own->at.attended), outputs);
        for (int64_t i = 0; i < count; i++)
            NW_TRY(token_backward(visit, panel * NW_PANEL + i, queries + i * width, outputs + i * width,
                                  outputs + NW_PANEL * width));
        nw_panel_from_rows(count, width, queries, nw_panel_at(gradients, panel, own->at.queries));
    }
    for (int64_t token = 0; pooling.size && token < visit->tokens; token++)
        if (nw_ends_run(&pooling, own->positions.ages[token]))
            nw_pool_key_backward(&pooling, sequence_of(own, own->memories, token, 2 * pooling.dim),
                                 own->positions.ages[token],
                                 nw_row_at(own->memory_gradients, token) + pooling.dim,
                                 sequence_of(own, own->memory_gradients, token, 2 * pooling.dim));
    return NW_OK;
}

/* Adds the pooling's part to the gradient of the stream. */
static nw_status pooling_backward(const nw_visit *visit)
{
    const pooled_buffers *own = visit->buffers;
    const nw_workspace *workspace = visit->workspace;
    const nw_pooling pooling = nw_pooling_of_keys(&visit->parameters);
    const int64_t values = nw_pooled_values(&pooling), hidden = workspace->config.hidden;
    nw_panels_to_rows(visit->tokens, hidden, workspace->stream, own->normed.data);
    for (int role = POOL_VALUES; pooling.size && role <= POOL_GATES; role++)
        NW_TRY(nw_rows_times_back(
            visit->tokens,
            nw_rows_from(own->memory_gradients, 2 * pooling.dim + (role - POOL_VALUES) * values),
            visit->parameters.values[role], values, hidden, true, own->normed));
    nw_panels_from_rows(visit->tokens, hidden, own->normed.data, workspace->stream);
    return NW_OK;
}

static nw_status backward(const nw_visit *visit)
{
    const pooled_buffers *own = visit->buffers;
    const nw_workspace *workspace = visit->workspace;
    const nw_config *config = &workspace->config;
    const nw_pooled_places *at = &own->at;
    const int site = visit->sublayer->first_site;
    const nw_panels gradients = workspace->shared, queries = nw_panels_from(gradients, at->queries),
                    key = nw_panels_from(gradients, at->raw_key);
    const nw_norm latent_norm = nw_role_norm(&visit->parameters, Q_NORM, config->query_rank),
                  key_norm = nw_role_norm(&visit->parameters, KV_NORM, config->head_dim),
                  query_norm = nw_config_norm(config, config->head_dim, NULL, NULL);
    memset(gradients.data, 0, (size_t)(nw_panel_count(visit->tokens) * gradients.stride) * sizeof(float));
    NW_TRY(nw_site_backward(visit, site + 2, nw_panels_from(own->all, at->grouped), workspace->gradient,
                            nw_panels_from(gradients, at->grouped)));
    NW_TRY(multiply_groups(visit, true, gradients));
    turn_tails(visit, 1, gradients, at->attended, config->heads);
    NW_TRY(nw_cluster_agree(workspace->team, attend_backward(visit, gradients)));
    turn_tails(visit, -1, gradients, at->queries, config->heads);
    nw_norm_runs_backward(visit, -1, &query_norm, config->heads, nw_panels_from(own->all, at->raw_queries),
                          queries);
    NW_TRY(
        nw_site_backward(visit, site + 1, nw_panels_from(own->all, at->normed_latent), queries, gradients));
    nw_norm_runs_backward(visit, Q_NORM, &latent_norm, 1, own->all, gradients);
    nw_panels_from_strided_rows(visit->tokens, config->head_dim, own->memory_gradients.data,
                                own->memory_gradients.stride, key);
    turn_tails(visit, -1, gradients, at->raw_key, 1);
    nw_norm_runs_backward(visit, KV_NORM, &key_norm, 1, nw_panels_from(own->all, at->raw_key), key);
    NW_TRY(nw_first_site_backward(visit, gradients));
    return nw_cluster_agree(workspace->team, pooling_backward(visit));
}

const nw_sublayer_kind nw_pooled_attention_sublayer = {
    .norm_kind = "attn_norm",
    .describe = describe,
    .mixes_tokens = true,
    .mixing_flops = mixing_flops,
    .shared_features = shared_features,
    .lay_out = lay_out,
    .forward = forward,
    .backward = backward,
    .decode_needs = nw_pooled_decode_needs,
    .decode = nw_pooled_decode,
};
