/* Ordinary attention for one token. */
#include "model/sublayers/attention.h"

nw_attention_layout nw_lay_out_attention(const nw_config *config, int64_t block)
{
    const nw_head_shape heads = nw_heads_of_block(config, block);
    nw_attention_layout at = {.head_dim = heads.head_dim,
                              .kv_heads = heads.kv_heads,
                              .queries = config->heads * heads.head_dim,
                              .keys = heads.kv_heads * heads.head_dim,
                              .is_gated = config->gates_attention,
                              .borrows = config->of_block[block].borrows_keys,
                              .lends = config->of_block[block].lends_keys,
                              .keys_are_values = config->keys_are_values && !config->sliding[block],
                              .lent = config->places.lent[config->sliding[block]]};
    at.gates = (1 + at.is_gated) * at.queries + 2 * at.keys;
    at.end = at.gates + at.is_gated * at.queries;
    return at;
}

static void move(float *features, int64_t lanes, int64_t to, int64_t from, int64_t count)
{
    memmove(features + to * lanes, features + from * lanes, (size_t)(count * lanes) * sizeof *features);
}

void nw_arrange_heads(const nw_attention_layout *at, int64_t lanes, float *features)
{
    for (int64_t first = 0; at->is_gated && first < at->queries; first += at->head_dim) {
        move(features, lanes, at->gates + first, 2 * first + at->head_dim, at->head_dim);
        move(features, lanes, first, 2 * first, at->head_dim);
    }
    if (at->is_gated)
        move(features, lanes, at->queries, 2 * at->queries, 2 * at->keys);
    if (at->keys_are_values)
        move(features, lanes, at->queries + at->keys, at->queries, at->keys);
}

void nw_arrange_heads_backward(const nw_attention_layout *at, int64_t lanes, float *features)
{
    if (at->keys_are_values)
        nw_add_scaled(at->keys * lanes, 1, features + (at->queries + at->keys) * lanes,
                      features + at->queries * lanes);
    if (at->is_gated)
        move(features, lanes, 2 * at->queries, at->queries, 2 * at->keys);
    for (int64_t first = at->queries - at->head_dim; at->is_gated && first >= 0; first -= at->head_dim) {
        move(features, lanes, 2 * first, first, at->head_dim);
        move(features, lanes, 2 * first + at->head_dim, at->gates + first, at->head_dim);
    }
}

nw_head_norm nw_norm_of_heads(const nw_parameters *own, const nw_attention_layout *at, int matrix)
{
    const nw_config *config = own->config;
    const int64_t total = matrix == Q ? at->queries : at->keys,
                  width = config->norms_span_heads ? total : at->head_dim;
    const int role = matrix == Q ? Q_NORM : matrix == K ? K_NORM : -1;
    const bool exists =
        (matrix == V ? config->norms_values : config->head_norms) && (matrix == Q || !at->borrows);
    return (nw_head_norm){nw_config_norm(config, width, role < 0 ? NULL : own->values[role], NULL), role,
                          matrix == Q ? 0 : at->queries + (matrix - K) * at->keys,
                          exists ? total / width : 0};
}

float nw_query_factor(const nw_config *config, int64_t position)
{
    const int64_t periods = config->query_period ? position / config->query_period : 0;
    return 1 + config->query_growth * log1pf((float)periods);
}

/* The cache holds the keys and then the values, each [kv_heads, span, head_dim], and then the indexer's part.
 * Position p is at p % span, so a sliding window forgets by itself. */
static int64_t cache_span(const nw_config *config, int64_t block, int64_t capacity)
{
    return nw_min(capacity, nw_attention_window(config, block));
}

/* Each head's scores are followed by what hides keys, and by the indexer's part. */
nw_decode_needs nw_attention_decode_needs(const nw_config *config, int64_t block, int64_t capacity)
{
    const nw_attention_layout at = nw_lay_out_attention(config, block);
    const nw_decode_needs indexer = nw_indexer_decode_needs(config, block, capacity);
    return (nw_decode_needs){2 * cache_span(config, block, capacity) * at.keys + indexer.cache,
                             at.end + at.queries, (config->heads + 1) * capacity + indexer.scores};
}

/* Gives the heads their norms and their position. */
static void place_heads(const nw_decoding *token, const nw_attention_layout *at)
{
    float *all = token->scratch;
    nw_arrange_heads(at, 1, all);
    for (int matrix = Q; matrix <= V; matrix++) {
        const nw_head_norm heads = nw_norm_of_heads(token->parameters, at, matrix);
        for (float *run = all + heads.first; run < all + heads.first + heads.count * heads.norm.width;
             run += heads.norm.width)
            nw_normalize_row(&heads.norm, run, run);
    }
    for (int64_t first = 0; first < at->queries + (at->borrows ? 0 : at->keys); first += at->head_dim)
        nw_rope_apply(token->config, token->shape->index, 1, token->rotation, 1, all + first);
    nw_scale_row(at->queries, nw_query_factor(token->config, token->position), all);
    if (at->borrows)
        memcpy(all + at->queries, token->state + at->lent, (size_t)(2 * at->keys) * sizeof *all);
    if (at->lends)
        memcpy(token->state + at->lent, all + at->queries, (size_t)(2 * at->keys) * sizeof *all);
}

static void attend(const nw_decoding *token, const nw_attention_layout *at, int64_t span, const float *hidden)
{
    const nw_config *config = token->config;
    const int64_t width = at->head_dim, seen = nw_min(token->position + 1, span);
    const float scale = nw_attention_scale(config, token->shape->index),
                *sinks = token->parameters->values[SINKS];
#pragma omp parallel for schedule(static) if (config->heads * seen * width >= NW_THREADED_PRODUCTS)
    for (int64_t head = 0; head < config->heads; head++) {
        const float *keys = token->cache + head / (config->heads / at->kv_heads) * span * width;
        float *scores = token->scores + head * token->capacity;
        for (int64_t key = 0; key < seen; key++)
            scores[key] = scale * nw_dot(width, token->scratch + head * width, keys + key * width) +
                          (hidden ? hidden[key] : 0);
        if (config->attention_cap > 0)
            nw_soft_cap(seen, config->attention_cap, scores, NULL);
        nw_mix_values(seen, scores, sinks ? sinks[head] : -INFINITY, width, keys + span * at->keys,
                      token->scratch + at->end + head * width);
    }
}

/* Tokens take turns, since under a sliding window each overwrites a key that the one before it sees. */
static nw_status remember_and_attend(const nw_decoding *token, const nw_attention_layout *at,
                                     const float *normed)
{
    const nw_config *config = token->config;
    const int64_t width = at->head_dim, span = cache_span(config, token->shape->index, token->capacity);
    float *hidden = config->of_block[token->shape->index].has_indexer
                        ? token->scores + config->heads * token->capacity
                        : NULL;
    place_heads(token, at);
    /* The heads of the values follow those of the keys, here as in the cache. */
    for (int64_t head = 0; head < 2 * at->kv_heads; head++)
        memcpy(token->cache + (head * span + token->position % span) * width,
               token->scratch + at->queries + head * width, (size_t)width * sizeof(float));
    if (hidden) {
        const float *choice = NULL;
        NW_TRY(nw_decode_choice(token, normed, NULL, token->cache + 2 * span * at->keys,
                                hidden + token->capacity, &choice));
        nw_hide_unchosen(config, token->position, choice, hidden);
    }
    attend(token, at, span, hidden);
    if (at->is_gated)
        nw_activate(NW_SIGMOID, at->queries, token->scratch + at->gates, token->scratch + at->end,
                    token->scratch + at->end);
    return NW_OK;
}

nw_status nw_attention_decode(const nw_decoding *batch, const float *normed, float *change)
{
    const nw_attention_layout at = nw_lay_out_attention(batch->config, batch->shape->index);
    NW_TRY(nw_decode_site(batch, batch->sublayer->first_site, normed, batch->scratch));
    for (int64_t index = 0; index < batch->tokens; index++) {
        const nw_decoding token = nw_decoding_token(batch, index);
        NW_TRY(remember_and_attend(&token, &at, normed + index * batch->stride));
    }
    return nw_decode_linear(batch, OUT, batch->scratch + at.end, change);
}
