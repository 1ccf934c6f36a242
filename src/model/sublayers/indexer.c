#include "model/sublayers/indexer.h"

#include <float.h>

#include "model/sublayers/pooling.h"

enum { QUERY = NW_INDEXER_ROLES, HEAD_WEIGHTS, KEY, KEY_NORM, GATE, POSITION_BIAS, OTHER_NORM };
/* The last is Qwen's norm of the queries, or the bias of GLM's norm of the keys. */

enum { SCORED_AT_ONCE = 256 };

static bool pools_by_gates(const nw_config *config)
{
    return config->output_groups > 0;
}

static int64_t query_floats(const nw_config *config)
{
    return config->indexer.heads * (config->indexer.dim + 1);
}

static int64_t raw_floats(const nw_config *config)
{
    return (pools_by_gates(config) ? 4 : 1) * config->indexer.dim;
}

/* The products of a few runs, every run's score, and a copy of those. */
static int64_t scoring_floats(const nw_config *config, int64_t tokens)
{
    return nw_round_up(config->indexer.heads * SCORED_AT_ONCE + 2 * tokens, NW_PANEL);
}

void nw_describe_indexer(nw_describer *describer, const nw_config *config, int64_t block)
{
    const int64_t heads = config->indexer.heads, dim = config->indexer.dim, hidden = config->hidden;
    if (!config->of_block[block].has_indexer)
        return;
    if (!config->query_rank) {
        nw_describe_tensor(
            describer, QUERY,
            (nw_exact_tensor){NW_SLOT_PARAMETER, "indexer.qk_proj", (heads + 1) * dim, hidden, false});
        nw_describe_tensor(describer, OTHER_NORM,
                           (nw_exact_tensor){NW_SLOT_FIXED_NORM, "indexer.q_norm", .columns = dim});
    } else {
        nw_describe_tensor(
            describer, QUERY,
            (nw_exact_tensor){NW_SLOT_PARAMETER, "indexer.attn_q_b", heads * dim, config->query_rank, false});
        nw_describe_tensor(describer, HEAD_WEIGHTS,
                           (nw_exact_tensor){NW_SLOT_PARAMETER, "indexer.proj", heads, hidden, false});
        nw_describe_tensor(describer, KEY,
                           (nw_exact_tensor){NW_SLOT_PARAMETER, "indexer.attn_k",
                                             (1 + pools_by_gates(config)) * dim, hidden, false});
    }
    nw_describe_tensor(describer, KEY_NORM,
                       (nw_exact_tensor){NW_SLOT_FIXED_NORM, "indexer.k_norm", .columns = dim});
    if (pools_by_gates(config)) {
        nw_describe_tensor(describer, GATE,
                           (nw_exact_tensor){NW_SLOT_PARAMETER, "indexer.gate", 2 * dim, hidden, false});
        nw_describe_tensor(
            describer, POSITION_BIAS,
            (nw_exact_tensor){NW_SLOT_PARAMETER, "indexer.ape", config->indexer.pooling, 2 * dim, false});
    } else if (config->query_rank) {
        nw_describe_tensor(describer, OTHER_NORM,
                           (nw_exact_tensor){NW_SLOT_FIXED_NORM, "indexer.k_norm", 0, dim, true});
    }
}

static nw_pooling pooling_of(const nw_parameters *own)
{
    const nw_config *config = own->config;
    const int64_t dim = config->indexer.dim;
    nw_pooling pooling = {config,
                          own->block,
                          config->indexer.pooling,
                          dim,
                          pools_by_gates(config),
                          own->values[POSITION_BIAS],
                          nw_role_norm(own, KEY_NORM, dim),
                          pools_by_gates(config) ? dim - config->rope_dim : 0};
    if (config->query_rank && !pools_by_gates(config))
        pooling.norm = (nw_norm){NW_LAYER_NORM, 1e-6F, dim, own->values[KEY_NORM], own->values[OTHER_NORM]};
    return pooling;
}

/* A token's queries are followed by their heads' weights. */
static nw_status project(const nw_parameters *own, int64_t tokens, const nw_indexer_buffers *rows)
{
    const nw_config *config = own->config;
    const int64_t heads = config->indexer.heads, dim = config->indexer.dim, hidden = config->hidden,
                  values = (1 + pools_by_gates(config)) * dim;
    if (!config->query_rank) {
        NW_TRY(nw_rows_times(tokens, rows->normed, own->values[QUERY], heads * dim, hidden, rows->queries));
        return nw_rows_times(tokens, rows->normed, own->values[QUERY] + heads * dim * hidden, dim, hidden,
                             rows->raws);
    }
    NW_TRY(nw_rows_times(tokens, rows->latent, own->values[QUERY], heads * dim, config->query_rank,
                         rows->queries));
    NW_TRY(nw_rows_times(tokens, rows->normed, own->values[HEAD_WEIGHTS], heads, hidden,
                         nw_rows_from(rows->queries, heads * dim)));
    NW_TRY(nw_rows_times(tokens, rows->normed, own->values[KEY], values, hidden, rows->raws));
    return own->values[GATE] ? nw_rows_times(tokens, rows->normed, own->values[GATE], values, hidden,
                                             nw_rows_from(rows->raws, values))
                             : NW_OK;
}

/* The value that would be at `place` if they were in falling order. It reorders them. */
static float select_value(float *values, int64_t count, int64_t place)
{
    for (int64_t low = 0, high = count - 1; low < high;) {
        const float pivot = values[place];
        int64_t up = low, down = high;
        while (up <= down) {
            while (values[up] > pivot)
                up++;
            while (values[down] < pivot)
                down--;
            if (up > down)
                break;
            const float swapped = values[up];
            values[up++] = values[down];
            values[down--] = swapped;
        }
        low = down < place ? up : low;
        high = place < up ? down : high;
    }
    return values[place];
}

/* `keys` start at the sequence's first token, and each run's is at its last. Factors that all scores share
 * are left out. Of equal scores, the earlier run wins. */
static void choose(const nw_parameters *own, float *queries, nw_rows keys, int64_t age, float *scratch,
                   float *choice)
{
    const nw_config *config = own->config;
    const nw_indexer *indexer = &config->indexer;
    const int64_t runs = (age + 1) / indexer->pooling, dim = indexer->dim;
    const nw_norm norm = nw_role_norm(own, OTHER_NORM, dim);
    for (int64_t head = 0; !config->query_rank && head < indexer->heads; head++) {
        nw_normalize_row(&norm, queries + head * dim, queries + head * dim);
        queries[indexer->heads * dim + head] = 1;
    }
    nw_turn_heads(config, own->block, age, 1, queries + pooling_of(own).first_turned, indexer->heads, dim);
    float *scores = memset(scratch, 0, (size_t)runs * sizeof *scratch), *copy = scores + runs,
          *products = copy + runs;
    for (int64_t first = 0; first < runs; first += SCORED_AT_ONCE) {
        const int64_t count = nw_min(SCORED_AT_ONCE, runs - first);
        nw_gemm(indexer->heads, count, dim, 1, nw_row_major(queries, dim),
                nw_transposed(nw_row_at(keys, (first + 1) * indexer->pooling - 1),
                              indexer->pooling * keys.stride),
                0, products, count);
        nw_activate(NW_RELU, indexer->heads * count, products, NULL, products);
        for (int64_t head = 0; head < indexer->heads; head++)
            nw_add_scaled(count, queries[indexer->heads * dim + head], products + head * count,
                          scores + first);
    }
    for (int64_t run = 0; run < runs; run++)
        copy[run] = scores[run] = fmaxf(scores[run], -FLT_MAX);
    const float least = select_value(copy, runs, indexer->keeps - 1);
    int64_t ties = indexer->keeps;
    for (int64_t run = 0; run < runs; run++)
        ties -= scores[run] > least;
    for (int64_t run = 0; run < runs; run++)
        if (scores[run] > least || (scores[run] == least && ties-- > 0))
            *choice++ = (float)run;
}

int64_t nw_chosen_run(const nw_config *config, int64_t age, const float *choice, int64_t place)
{
    const int64_t runs = (age + 1) / config->indexer.pooling;
    return (int64_t)fminf(fmaxf(choice[place], 0), (float)(runs - 1));
}

void nw_hide_unchosen(const nw_config *config, int64_t age, const float *choice, float *hidden)
{
    const int64_t size = config->indexer.pooling;
    const bool chooses = nw_must_choose(config, age);
    for (int64_t key = 0, end = chooses ? (age + 1) / size * size : 0; key <= age; key++)
        hidden[key] = key < end ? -INFINITY : 0;
    for (int64_t place = 0; chooses && place < config->indexer.keeps; place++)
        memset(hidden + nw_chosen_run(config, age, choice, place) * size, 0, (size_t)size * sizeof *hidden);
}

nw_indexer_buffers nw_lay_out_indexer(const nw_workspace *workspace, nw_pool *pool)
{
    const nw_config *config = &workspace->config;
    if (!nw_must_choose(config, workspace->tokens - 1))
        return (nw_indexer_buffers){0};
    const int64_t floats = scoring_floats(config, workspace->tokens),
                  panels = nw_panel_count(workspace->tokens);
    return (nw_indexer_buffers){
        nw_new_rows(workspace, config->hidden, pool),
        nw_new_rows(workspace, config->query_rank, pool),
        nw_new_rows(workspace, query_floats(config), pool),
        nw_new_rows(workspace, raw_floats(config), pool),
        nw_new_rows(workspace, config->indexer.dim, pool),
        nw_new_rows(workspace, config->indexer.keeps, pool),
        {NW_NEW(pool, float, floats * workspace->scratch.threads), floats, workspace->scratch.threads},
        NW_NEW(pool, uint32_t, panels * panels * NW_PANEL)};
}

static bool any_must_choose(const nw_visit *visit, const int32_t *ages)
{
    const nw_block_traits *traits = nw_traits_of_visit(visit);
    for (int64_t token = 0; (traits->has_indexer || traits->reuses_choice) && token < visit->tokens; token++)
        if (nw_must_choose(&visit->workspace->config, ages[token]))
            return true;
    return false;
}

static nw_rows from_token(nw_rows rows, int64_t token)
{
    return (nw_rows){nw_row_at(rows, token), rows.stride};
}

static nw_status run_indexer(const nw_visit *visit, const nw_indexer_buffers *own, const int32_t *ages,
                             nw_panels latent)
{
    const nw_config *config = &visit->workspace->config;
    const nw_pooling pooling = pooling_of(&visit->parameters);
    nw_panels_to_rows(visit->tokens, config->hidden, visit->workspace->stream, own->normed.data);
    if (config->query_rank)
        nw_panels_to_rows(visit->tokens, config->query_rank, latent, own->latent.data);
    NW_TRY(nw_cluster_agree(visit->workspace->team, project(&visit->parameters, visit->tokens, own)));
#pragma omp parallel num_threads(nw_scratch_threads(&own->scratch))
    {
#pragma omp for schedule(static)
        for (int64_t token = 0; token < visit->tokens; token++)
            if (nw_ends_run(&pooling, ages[token]))
                nw_pool_key(&pooling, from_token(own->raws, token - ages[token]), ages[token],
                            nw_row_at(own->keys, token));
#pragma omp for schedule(dynamic, NW_PANEL)
        for (int64_t token = 0; token < visit->tokens; token++) {
            float *choice =
                memset(nw_row_at(own->choices, token), 0, (size_t)own->choices.stride * sizeof(float));
            if (nw_must_choose(config, ages[token]))
                choose(&visit->parameters, nw_row_at(own->queries, token),
                       from_token(own->keys, token - ages[token]), ages[token],
                       nw_scratch_mine(&own->scratch), choice);
        }
    }
    return NW_OK;
}

nw_status nw_choose_runs(const nw_visit *visit, const nw_indexer_buffers *own, const int32_t *ages,
                         nw_panels latent)
{
    const int64_t place = visit->workspace->config.places.choice;
    const bool reuses = nw_traits_of_visit(visit)->reuses_choice;
    const size_t bytes = (size_t)own->choices.stride * sizeof(float);
    if (!any_must_choose(visit, ages))
        return NW_OK;
    NW_TRY(reuses ? NW_OK : run_indexer(visit, own, ages, latent));
    for (int64_t token = 0; place && token < visit->tokens; token++)
        if (reuses)
            memcpy(nw_row_at(own->choices, token), nw_row_at(visit->state, token) + place, bytes);
        else if (visit->next.data)
            memcpy(nw_row_at(visit->next, token) + place, nw_row_at(own->choices, token), bytes);
    return NW_OK;
}

const uint32_t *nw_mask_choices(const nw_visit *visit, const nw_indexer_buffers *own, const int32_t *ages)
{
    const int64_t panels = nw_panel_count(visit->tokens);
    if (!any_must_choose(visit, ages))
        return NULL;
#pragma omp parallel for schedule(dynamic) num_threads(nw_scratch_threads(&own->scratch))
    for (int64_t panel = 0; panel < panels; panel++) {
        uint32_t *chosen =
            memset(own->chosen + panel * panels * NW_PANEL, 0xFF, (size_t)panels * NW_PANEL * sizeof *chosen);
        float *hidden = nw_scratch_mine(&own->scratch);
        for (int64_t lane = 0, token = panel * NW_PANEL; lane < nw_panel_tokens(visit->tokens, panel);
             lane++, token++) {
            nw_hide_unchosen(&visit->workspace->config, ages[token], nw_row_at(own->choices, token), hidden);
            for (int64_t key = 0; key <= ages[token]; key++)
                chosen[token - ages[token] + key] &= ~((uint32_t)(hidden[key] < 0) << lane);
        }
    }
    return own->chosen;
}

/* The cache has each token's raw row and key. */
nw_decode_needs nw_indexer_decode_needs(const nw_config *config, int64_t block, int64_t capacity)
{
    if (!config->of_block[block].has_indexer || !nw_must_choose(config, capacity - 1))
        return (nw_decode_needs){0};
    return (nw_decode_needs){.cache = capacity * (raw_floats(config) + config->indexer.dim),
                             .scores = config->indexer.keeps + query_floats(config) +
                                       scoring_floats(config, capacity)};
}

nw_status nw_decode_choice(const nw_decoding *token, const float *normed, const float *latent, float *cache,
                           float *scores, const float **choice)
{
    const nw_config *config = token->config;
    float *made = config->places.choice ? token->state + config->places.choice : scores;
    *choice = made;
    if (!nw_indexer_decode_needs(config, token->shape->index, token->capacity).cache)
        return NW_OK;
    const nw_pooling pooling = pooling_of(token->parameters);
    const nw_rows raws = {cache, raw_floats(config) + pooling.dim},
                  keys = nw_rows_from(raws, raw_floats(config));
    float *queries = scores + config->indexer.keeps;
    NW_TRY(project(token->parameters, 1,
                   &(nw_indexer_buffers){.normed = {(float *)normed, 0},
                                         .latent = {(float *)latent, 0},
                                         .queries = {queries, 0},
                                         .raws = from_token(raws, token->position)}));
    if (nw_ends_run(&pooling, token->position))
        nw_pool_key(&pooling, raws, token->position, nw_row_at(keys, token->position));
    if (nw_must_choose(config, token->position))
        choose(token->parameters, queries, keys, token->position, queries + query_floats(config), made);
    return NW_OK;
}
