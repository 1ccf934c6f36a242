/* DeepSeek-V4's attention for one token. */
#include "model/sublayers/pooled_attention.h"

nw_pooled_places nw_place_pooled_attention(const nw_config *config, bool keeps)
{
    const int64_t queries = config->heads * config->head_dim;
    nw_pooled_places at = {.raw_key = config->query_rank,
                           .normed_latent = config->query_rank + config->head_dim};
    at.key = at.normed_latent + config->query_rank;
    at.raw_queries = at.key + config->head_dim;
    at.queries = at.raw_queries + (keeps ? queries : 0);
    at.attended = at.queries + (keeps ? queries : 0);
    at.grouped = at.attended + queries;
    at.end = at.grouped + config->output_groups * config->output_rank;
    return at;
}

nw_pooling nw_pooling_of_keys(const nw_parameters *own)
{
    const nw_config *config = own->config;
    const nw_block_traits *traits = &config->of_block[own->block];
    return (nw_pooling){config,
                        own->block,
                        traits->pooling,
                        config->head_dim,
                        traits->has_indexer,
                        own->values[POOL_BIAS],
                        nw_role_norm(own, POOL_NORM, config->head_dim),
                        config->head_dim - config->rope_dim};
}

nw_status nw_project_for_pooling(const nw_parameters *own, int64_t tokens, nw_rows normed, nw_rows memories)
{
    const nw_pooling pooling = nw_pooling_of_keys(own);
    const int64_t values = nw_pooled_values(&pooling);
    for (int role = POOL_VALUES; pooling.size && role <= POOL_GATES; role++)
        NW_TRY(nw_rows_times(tokens, normed, own->values[role], values, own->config->hidden,
                             nw_rows_from(memories, 2 * pooling.dim + (role - POOL_VALUES) * values)));
    return NW_OK;
}

static bool chooses(const nw_config *config, int64_t block, int64_t age)
{
    return config->of_block[block].has_indexer && nw_must_choose(config, age);
}

static int64_t seen_count(const nw_config *config, int64_t block, int64_t age)
{
    const int64_t size = config->of_block[block].pooling;
    return nw_min(age + 1, config->sliding_window) + (chooses(config, block, age) ? config->indexer.keeps
                                                      : size                      ? (age + 1) / size
                                                                                  : 0);
}

int64_t nw_seen_floats(const nw_config *config, int64_t tokens)
{
    int64_t most = 0;
    for (int64_t block = 0; block < config->blocks; block++)
        most = nw_max(most, seen_count(config, block, tokens - 1));
    return nw_round_up(most * (config->head_dim + 2 * config->heads), NW_PANEL);
}

int64_t nw_offset_of_seen(const nw_parameters *own, int64_t age, const float *choice, int64_t place)
{
    const nw_config *config = own->config;
    const int64_t window = nw_min(age + 1, config->sliding_window);
    if (place < window)
        return (age - place) * nw_memory_floats(config);
    const int64_t run = chooses(config, own->block, age) ? nw_chosen_run(config, age, choice, place - window)
                                                         : place - window;
    return ((run + 1) * config->of_block[own->block].pooling - 1) * nw_memory_floats(config) +
           config->head_dim;
}

nw_seen_keys nw_weigh_seen_keys(const nw_parameters *own, const float *memories, int64_t age,
                                const float *choice, const float *queries, float *scratch)
{
    const nw_config *config = own->config;
    const int64_t count = seen_count(config, own->block, age), dim = config->head_dim;
    const nw_seen_keys seen = {count, scratch, scratch + count * dim,
                               scratch + count * (dim + config->heads)};
    for (int64_t place = 0; place < count; place++)
        memcpy(seen.keys + place * dim, memories + nw_offset_of_seen(own, age, choice, place),
               (size_t)dim * sizeof *scratch);
    nw_gemm(config->heads, count, dim, nw_attention_scale(config, own->block), nw_row_major(queries, dim),
            nw_transposed(seen.keys, dim), 0, seen.probabilities, count);
    for (int64_t head = 0; head < config->heads; head++) {
        float *scores = seen.probabilities + head * count;
        const float sink = own->values[SINKS][head], largest = fmaxf(nw_largest(count, scores), sink);
        nw_scale_row(count, 1 / (nw_exponentiate(count, largest, scores) + expf(sink - largest)), scores);
    }
    return seen;
}

void nw_attend_to_memories(const nw_parameters *own, const float *memories, int64_t age, const float *choice,
                           const float *queries, float *scratch, float *output)
{
    const int64_t dim = own->config->head_dim;
    const nw_seen_keys seen = nw_weigh_seen_keys(own, memories, age, choice, queries, scratch);
    nw_gemm(own->config->heads, dim, seen.count, 1, nw_row_major(seen.probabilities, seen.count),
            nw_row_major(seen.keys, dim), 0, output, dim);
}

/* The cache has every token's memory, and then the indexer's. */
nw_decode_needs nw_pooled_decode_needs(const nw_config *config, int64_t block, int64_t capacity)
{
    const nw_decode_needs indexer = nw_indexer_decode_needs(config, block, capacity);
    return (nw_decode_needs){capacity * nw_memory_floats(config) + indexer.cache,
                             nw_place_pooled_attention(config, false).end,
                             nw_seen_floats(config, capacity) + indexer.scores};
}

static void turn_tails(const nw_decoding *token, float direction, float *heads, int64_t count)
{
    const nw_config *config = token->config;
    for (int64_t head = 1; head <= count; head++)
        nw_rope_apply(config, token->shape->index, 1, token->rotation, direction,
                      heads + head * config->head_dim - config->rope_dim);
}

static nw_status decode_token(const nw_decoding *token, const nw_pooled_places *at, const float *normed)
{
    const nw_config *config = token->config;
    const nw_parameters *own = token->parameters;
    const nw_pooling pooling = nw_pooling_of_keys(own);
    const int64_t dim = config->head_dim, group = config->heads * dim / config->output_groups;
    const nw_rows memories = {token->cache, nw_memory_floats(config)};
    float *memory = nw_row_at(memories, token->position), *heads = token->scratch + at->queries;
    const nw_norm key_norm = nw_role_norm(own, KV_NORM, dim),
                  query_norm = nw_config_norm(config, dim, NULL, NULL);
    nw_normalize_row(&key_norm, token->scratch + at->raw_key, memory);
    turn_tails(token, 1, memory, 1);
    NW_TRY(nw_project_for_pooling(own, 1, (nw_rows){(float *)normed, 0}, (nw_rows){memory, 0}));
    if (pooling.size && nw_ends_run(&pooling, token->position))
        nw_pool_key(&pooling, nw_rows_from(memories, 2 * dim), token->position, memory + dim);
    const float *choice = NULL;
    NW_TRY(nw_decode_choice(token, normed, token->scratch, nw_row_at(memories, token->capacity),
                            token->scores + nw_seen_floats(config, token->capacity), &choice));
    for (int64_t head = 0; head < config->heads; head++)
        nw_normalize_row(&query_norm, heads + head * dim, heads + head * dim);
    turn_tails(token, 1, heads, config->heads);
    nw_attend_to_memories(own, memories.data, token->position, choice, heads, token->scores, heads);
    turn_tails(token, -1, heads, config->heads);
    for (int64_t index = 0; index < config->output_groups; index++)
        NW_TRY(nw_rows_times(1, (nw_rows){heads + index * group, 0},
                             own->values[GROUPED] + index * config->output_rank * group, config->output_rank,
                             group,
                             (nw_rows){token->scratch + at->grouped + index * config->output_rank, 0}));
    return NW_OK;
}

nw_status nw_pooled_decode(const nw_decoding *batch, const float *normed, float *change)
{
    const nw_pooled_places at = nw_place_pooled_attention(batch->config, false);
    const nw_norm norm = nw_role_norm(batch->parameters, Q_NORM, batch->config->query_rank);
    NW_TRY(nw_decode_site(batch, batch->sublayer->first_site, normed, batch->scratch));
    for (int64_t own = 0; own < batch->tokens * batch->stride; own += batch->stride)
        nw_normalize_row(&norm, batch->scratch + own, batch->scratch + own);
    NW_TRY(nw_decode_linear(batch, Q_B, batch->scratch, batch->scratch + at.queries));
    for (int64_t index = 0; index < batch->tokens; index++) {
        const nw_decoding token = nw_decoding_token(batch, index);
        NW_TRY(decode_token(&token, &at, normed + index * batch->stride));
    }
    return nw_decode_linear(batch, OUT, batch->scratch + at.grouped, change);
}
