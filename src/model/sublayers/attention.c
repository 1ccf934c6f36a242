/* Causal self-attention with grouped keys and values, for many tokens. A family may add norms on the heads, a
 * gate on the output, sinks or an indexer, and a block may borrow an earlier one's keys and values. */
#include "model/sublayers/attention.h"

#include "model/activation.h"

static void describe(nw_describer *describer, const nw_config *config, int64_t block)
{
    const nw_attention_layout at = nw_lay_out_attention(config, block);
    const bool biased = config->attention_bias;
    if (config->of_block[block].lacks_attention)
        return;
    nw_describe_site(describer, config->hidden, false);
    if (config->fused_qkv)
        nw_describe_matrix(describer, QKV, "attn_qkv", at.gates, biased);
    else
        nw_describe_matrix(describer, Q, "attn_q", (1 + at.is_gated) * at.queries, biased);
    if (!config->fused_qkv && !at.borrows)
        nw_describe_matrix(describer, K, "attn_k", at.keys, biased);
    if (!config->fused_qkv && !at.borrows && !at.keys_are_values)
        nw_describe_matrix(describer, V, "attn_v", at.keys, biased);
    nw_describe_site(describer, at.queries, true);
    nw_describe_matrix(describer, OUT, "attn_output", config->hidden, biased);
    const int64_t norm = config->head_norms ? at.head_dim : 0;
    nw_describe_norm(describer, Q_NORM, "attn_q_norm", norm * (config->norms_span_heads ? config->heads : 1));
    if (!at.borrows)
        nw_describe_norm(describer, K_NORM, "attn_k_norm",
                         norm * (config->norms_span_heads ? at.kv_heads : 1));
    nw_describe_tensor(
        describer, SINKS,
        (nw_exact_tensor){NW_SLOT_PARAMETER, "attn_sinks", .columns = config->has_sinks ? config->heads : 0});
    nw_describe_indexer(describer, config, block);
}

static double mixing_flops(const nw_config *config, int64_t block, int64_t tokens)
{
    return 4 * nw_attention_pairs(config, block, tokens) *
           (double)nw_lay_out_attention(config, block).queries;
}

/* Forward. */

typedef struct {
    nw_positions positions;
    nw_indexer_buffers indexer;
    const uint32_t *chosen;         /* by the latest forward pass */
    nw_panels qkv, attended, gated; /* without a tape, the last two replace the queries in the first */
    /* Only on a tape. */
    nw_panels raw_heads; /* before their norms, if they have any */
    float *softmaxes;
} attention_buffers;

/* Of any block. */
static nw_attention_layout widest_layout(const nw_config *config)
{
    nw_attention_layout widest = {0};
    for (int64_t block = 0; block < config->blocks; block++) {
        const nw_attention_layout at = nw_lay_out_attention(config, block);
        widest.queries = nw_max(widest.queries, at.queries);
        widest.end = nw_max(widest.end, at.end);
    }
    return widest;
}

static int64_t shared_features(const nw_workspace *workspace)
{
    const nw_attention_layout widest = widest_layout(&workspace->config);
    return widest.end + (workspace->taped ? widest.queries : 0);
}

static void *lay_out(const nw_workspace *workspace, nw_pool *pool)
{
    const nw_config *config = &workspace->config;
    const nw_attention_layout widest = widest_layout(config);
    attention_buffers own = {
        .qkv = workspace->shared, .attended = workspace->shared, .gated = workspace->shared};
    own.positions = nw_lay_out_positions(workspace, pool);
    own.indexer = nw_lay_out_indexer(workspace, pool);
    if (workspace->taped) {
        own.qkv = nw_new_panels(workspace, widest.end, pool);
        own.attended = nw_new_panels(workspace, widest.queries, pool);
        own.gated = config->gates_attention ? nw_new_panels(workspace, widest.queries, pool) : own.attended;
        own.raw_heads = nw_new_panels(workspace, config->head_norms ? widest.end : 0, pool);
        own.softmaxes = NW_NEW(pool, float, nw_attention_softmax_floats(workspace->tokens, config->heads));
    }
    return nw_pool_copy(pool, &own, sizeof own);
}

static nw_attention_layout layout_of(const nw_visit *visit)
{
    return nw_lay_out_attention(&visit->workspace->config, visit->block->shape->index);
}

/* The direction is 1, or -1 for gradients. */
static void arrange(const nw_visit *visit, float direction, nw_panels qkv)
{
    const nw_attention_layout at = layout_of(visit);
#pragma omp parallel for schedule(static) if (at.is_gated || at.keys_are_values)
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++)
        (direction > 0 ? nw_arrange_heads : nw_arrange_heads_backward)(&at, NW_PANEL,
                                                                       nw_panel_at(qkv, panel, 0));
}

static void norm_heads(const nw_visit *visit, float direction, nw_panels qkv)
{
    const attention_buffers *own = visit->buffers;
    const nw_attention_layout at = layout_of(visit);
    for (int matrix = Q; matrix <= V; matrix++) {
        const nw_head_norm heads = nw_norm_of_heads(&visit->parameters, &at, matrix);
        const nw_panels part = nw_panels_from(qkv, heads.first),
                        raw = own->raw_heads.data ? nw_panels_from(own->raw_heads, heads.first)
                                                  : own->raw_heads;
        if (heads.count > 0 && direction > 0)
            nw_norm_runs(visit, &heads.norm, heads.count, part, part, raw);
        else if (heads.count > 0)
            nw_norm_runs_backward(visit, heads.role, &heads.norm, heads.count, raw, part);
    }
}

static void give_positions(const nw_visit *visit, float direction, nw_panels qkv)
{
    const attention_buffers *own = visit->buffers;
    const nw_config *config = &visit->workspace->config;
    const nw_attention_layout at = layout_of(visit);
    nw_rotate_heads(visit, &own->positions, direction, (nw_heads){qkv, at.head_dim},
                    config->heads + (at.borrows ? 0 : at.kv_heads));
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < (config->query_growth != 0 ? nw_panel_count(visit->tokens) : 0);
         panel++) {
        float factors[NW_PANEL], *queries = nw_panel_at(qkv, panel, 0);
        for (int64_t lane = 0; lane < NW_PANEL; lane++)
            factors[lane] = nw_query_factor(config, own->positions.ages[panel * NW_PANEL + lane]);
        for (int64_t place = 0; place < at.queries * NW_PANEL; place++)
            queries[place] *= factors[place % NW_PANEL];
    }
}

static nw_qkv heads_in(const nw_attention_layout *at, nw_panels qkv)
{
    return (nw_qkv){.queries = {qkv, at->head_dim},
                    .keys = {nw_panels_from(qkv, at->queries), at->head_dim},
                    .values = {nw_panels_from(qkv, at->queries + at->keys), at->head_dim}};
}

/* How many heads a team keeps together: on a tape, those that share their keys. */
static int64_t heads_together(const nw_visit *visit)
{
    return visit->workspace->taped ? visit->workspace->config.heads / layout_of(visit).kv_heads : 1;
}

static nw_attention attention_of(const nw_visit *visit)
{
    const attention_buffers *own = visit->buffers;
    const nw_config *config = &visit->workspace->config;
    const nw_cluster *team = visit->workspace->team;
    const nw_attention_layout at = layout_of(visit);
    const nw_range heads =
        nw_cluster_share(team, nw_cluster_rank(team), config->heads, heads_together(visit));
    return (nw_attention){.tokens = visit->tokens,
                          .first_head = heads.first,
                          .end_head = heads.first + heads.count,
                          .heads = config->heads,
                          .kv_heads = at.kv_heads,
                          .key_dim = at.head_dim,
                          .value_dim = at.head_dim,
                          .cap = config->attention_cap,
                          .scale = nw_attention_scale(config, visit->block->shape->index),
                          .earliest = own->positions.earliest,
                          .chosen = own->chosen,
                          .sinks = visit->parameters.values[SINKS],
                          .rounds = nw_rounds_attention(visit->workspace),
                          .qkv = heads_in(&at, own->qkv),
                          .output = {own->attended, at.head_dim},
                          .softmaxes = own->softmaxes};
}

static nw_status forward(const nw_visit *visit)
{
    attention_buffers *own = visit->buffers;
    const nw_workspace *workspace = visit->workspace;
    const nw_attention_layout at = layout_of(visit);
    const nw_panels keys = nw_panels_from(own->qkv, at.queries);
    if (nw_reach(visit, visit->sublayer->first_site, workspace->stream))
        return NW_OK;
    NW_TRY(nw_site_forward(visit, visit->sublayer->first_site, workspace->stream, NW_LINEAR_STORE, own->qkv));
    nw_find_positions(visit, &own->positions);
    arrange(visit, 1, own->qkv);
    norm_heads(visit, 1, own->qkv);
    give_positions(visit, 1, own->qkv);
    if (at.borrows)
        nw_panels_from_strided_rows(visit->tokens, 2 * at.keys, visit->state.data + at.lent,
                                    visit->state.stride, keys);
    if (at.lends && visit->next.data)
        nw_panels_to_strided_rows(visit->tokens, 2 * at.keys, keys, visit->next.data + at.lent,
                                  visit->next.stride);
    NW_TRY(nw_choose_runs(visit, &own->indexer, own->positions.ages, (nw_panels){0}));
    own->chosen = nw_mask_choices(visit, &own->indexer, own->positions.ages);
    const nw_attention attention = attention_of(visit);
    const int64_t together = heads_together(visit);
    NW_TRY(nw_team_gather_features(workspace->team, nw_attention_forward(&attention, &workspace->scratch),
                                   visit->tokens, attention.heads / together, together * at.head_dim,
                                   own->attended));
    if (at.is_gated)
        nw_gate_panels(NW_SIGMOID, visit->tokens, at.queries, nw_panels_from(own->qkv, at.gates),
                       own->attended, own->gated);
    if (nw_reach(visit, visit->sublayer->last_site, own->gated))
        return NW_OK;
    return nw_site_forward(visit, visit->sublayer->last_site, own->gated, NW_LINEAR_STORE, workspace->stream);
}

/* Backward. */

/* A borrower's gradient of the keys and values waits in that of the states, until the lender takes it. */
static void settle_keys(const nw_visit *visit, const nw_attention_layout *at, nw_panels gradient)
{
    const nw_rows lent = nw_rows_from(visit->state_gradient, at->lent);
    if (at->borrows || at->lends)
        nw_add_panels_to_rows(visit->tokens, 2 * at->keys, gradient, lent);
    if (at->lends)
        nw_panels_from_strided_rows(visit->tokens, 2 * at->keys, lent.data, lent.stride, gradient);
    for (int64_t token = 0; at->lends && token < visit->tokens; token++)
        memset(nw_row_at(lent, token), 0, (size_t)(2 * at->keys) * sizeof(float));
}

static nw_status backward(const nw_visit *visit)
{
    const attention_buffers *own = visit->buffers;
    const nw_workspace *workspace = visit->workspace;
    const nw_attention_layout at = layout_of(visit);
    const nw_panels gradients = workspace->shared, of_attended = nw_panels_from(gradients, at.end);
    NW_TRY(nw_site_backward(visit, visit->sublayer->last_site, own->gated, workspace->gradient, of_attended));
    if (at.is_gated)
        nw_gate_panels_backward(NW_SIGMOID, visit->tokens, at.queries, nw_panels_from(own->qkv, at.gates),
                                own->attended, of_attended, nw_panels_from(gradients, at.gates));
    const nw_attention attention = attention_of(visit);
    const nw_status status = nw_attention_backward(&attention, (nw_heads){of_attended, at.head_dim},
                                                   heads_in(&at, gradients), &workspace->scratch);
    for (int64_t first = 0, width; first < at.queries + 2 * at.keys; first += width) {
        width = first == 0 ? at.queries : at.keys;
        NW_TRY(nw_team_gather_features(workspace->team, status, visit->tokens, at.kv_heads,
                                       width / at.kv_heads, nw_panels_from(gradients, first)));
    }
    settle_keys(visit, &at, nw_panels_from(gradients, at.queries));
    give_positions(visit, -1, gradients);
    norm_heads(visit, -1, gradients);
    arrange(visit, -1, gradients);
    return nw_first_site_backward(visit, gradients);
}

const nw_sublayer_kind nw_attention_sublayer = {
    .norm_kind = "attn_norm",
    .post_norm_kind = "post_attention_norm",
    .ends_in_product = true,
    .describe = describe,
    .mixes_tokens = true,
    .mixing_flops = mixing_flops,
    .shared_features = shared_features,
    .lay_out = lay_out,
    .forward = forward,
    .backward = backward,
    .decode_needs = nw_attention_decode_needs,
    .decode = nw_attention_decode,
};
