/* Causal self-attention with grouped keys and values, RoPE or no positions, and optional norms on each head.
 */
#include "model/sublayers/heads.h"

enum { QKV, Q, K, V, OUT, Q_NORM, K_NORM };

static int64_t query_width(const nw_config *config)
{
    return config->heads * config->head_dim;
}

static int64_t key_width(const nw_config *config)
{
    return config->kv_heads * config->head_dim;
}

/* Queries, keys and values, one after the other. */
static int64_t qkv_width(const nw_config *config)
{
    return query_width(config) + 2 * key_width(config);
}

static void describe(nw_describer *describer, const nw_config *config, __attribute__((unused)) int64_t block)
{
    nw_describe_site(describer, config->hidden, false);
    if (config->fused_qkv) {
        nw_describe_matrix(describer, QKV, "attn_qkv", qkv_width(config), config->attention_bias);
    } else {
        nw_describe_matrix(describer, Q, "attn_q", query_width(config), config->attention_bias);
        nw_describe_matrix(describer, K, "attn_k", key_width(config), config->attention_bias);
        nw_describe_matrix(describer, V, "attn_v", key_width(config), config->attention_bias);
    }
    nw_describe_site(describer, query_width(config), true);
    nw_describe_matrix(describer, OUT, "attn_output", config->hidden, config->attention_bias);
    nw_describe_norm(describer, Q_NORM, "attn_q_norm", config->head_norms ? config->head_dim : 0);
    nw_describe_norm(describer, K_NORM, "attn_k_norm", config->head_norms ? config->head_dim : 0);
}

static double mixing_flops(const nw_config *config, int64_t block, int64_t tokens)
{
    return 4 * nw_attention_pairs(config, block, tokens) * (double)query_width(config);
}

/* Many tokens, forward. */

typedef struct {
    nw_positions positions;
    nw_panels qkv, attended; /* without a tape, the second replaces the queries in the first */
    /* Only on a tape. */
    nw_panels raw_heads; /* the queries and keys before their norms, if they have any */
    float *softmaxes;
} attention_buffers;

static int64_t shared_features(const nw_workspace *workspace)
{
    return qkv_width(&workspace->config) + (workspace->taped ? query_width(&workspace->config) : 0);
}

static void *lay_out(const nw_workspace *workspace, nw_pool *pool)
{
    const nw_config *config = &workspace->config;
    attention_buffers own = {.qkv = workspace->shared, .attended = workspace->shared};
    own.positions = nw_lay_out_positions(workspace, pool);
    if (workspace->taped) {
        own.qkv = nw_new_panels(workspace, qkv_width(config), pool);
        own.attended = nw_new_panels(workspace, query_width(config), pool);
        own.raw_heads =
            nw_new_panels(workspace, config->head_norms ? query_width(config) + key_width(config) : 0, pool);
        own.softmaxes = NW_NEW(pool, float, nw_attention_softmax_floats(workspace->tokens, config->heads));
    }
    return nw_pool_copy(pool, &own, sizeof own);
}

/* Norms `count` heads of `qkv`, from feature `first` on. */
static void norm_heads(const nw_visit *visit, int role, int64_t first, int64_t count)
{
    const attention_buffers *own = visit->buffers;
    const nw_norm norm = nw_slot_norm(visit, visit->sublayer->roles[role]);
    const nw_panels heads = nw_panels_from(own->qkv, first);
    nw_norm_runs(visit, &norm, count, heads, heads,
                 own->raw_heads.data ? nw_panels_from(own->raw_heads, first) : own->raw_heads);
}

static void rotate_queries_and_keys(const nw_visit *visit, float direction, nw_panels qkv)
{
    const attention_buffers *own = visit->buffers;
    const nw_config *config = &visit->workspace->config;
    nw_rotate_heads(visit, &own->positions, direction, (nw_heads){qkv, config->head_dim},
                    config->heads + config->kv_heads);
}

static nw_qkv heads_in(const nw_config *config, nw_panels qkv)
{
    return (nw_qkv){
        .queries = {qkv, config->head_dim},
        .keys = {nw_panels_from(qkv, query_width(config)), config->head_dim},
        .values = {nw_panels_from(qkv, query_width(config) + key_width(config)), config->head_dim}};
}

/* How many heads a team keeps together: on a tape, those that share their keys. */
static int64_t heads_together(const nw_workspace *workspace)
{
    return workspace->taped ? workspace->config.heads / workspace->config.kv_heads : 1;
}

static nw_attention attention_of(const nw_visit *visit)
{
    const attention_buffers *own = visit->buffers;
    const nw_config *config = &visit->workspace->config;
    const nw_cluster *team = visit->workspace->team;
    const nw_range heads =
        nw_cluster_share(team, nw_cluster_rank(team), config->heads, heads_together(visit->workspace));
    return (nw_attention){.tokens = visit->tokens,
                          .first_head = heads.first,
                          .end_head = heads.first + heads.count,
                          .heads = config->heads,
                          .kv_heads = config->kv_heads,
                          .key_dim = config->head_dim,
                          .value_dim = config->head_dim,
                          .cap = config->attention_cap,
                          .scale = nw_attention_scale(config, visit->block->shape->index),
                          .earliest = own->positions.earliest,
                          .qkv = heads_in(config, own->qkv),
                          .output = {own->attended, config->head_dim},
                          .softmaxes = own->softmaxes};
}

static nw_status forward(const nw_visit *visit)
{
    const attention_buffers *own = visit->buffers;
    const nw_workspace *workspace = visit->workspace;
    const nw_config *config = &workspace->config;
    if (nw_reach(visit, visit->sublayer->first_site, workspace->stream))
        return NW_OK;
    NW_TRY(nw_site_forward(visit, visit->sublayer->first_site, workspace->stream, NW_LINEAR_STORE, own->qkv));
    if (config->head_norms) {
        norm_heads(visit, Q_NORM, 0, config->heads);
        norm_heads(visit, K_NORM, query_width(config), config->kv_heads);
    }
    nw_find_positions(visit, &own->positions);
    rotate_queries_and_keys(visit, 1, own->qkv);
    nw_attention attention = attention_of(visit);
    const int64_t together = heads_together(workspace);
    NW_TRY(nw_team_gather_features(workspace->team, nw_attention_forward(&attention, &workspace->scratch),
                                   visit->tokens, config->heads / together, together * config->head_dim,
                                   own->attended));
    if (nw_reach(visit, visit->sublayer->last_site, own->attended))
        return NW_OK;
    return nw_site_forward(visit, visit->sublayer->last_site, own->attended, NW_LINEAR_STORE,
                           workspace->stream);
}

/* Many tokens, backward. */

static void norm_heads_backward(const nw_visit *visit, int role, int64_t first, int64_t count,
                                nw_panels qkv_gradient)
{
    const attention_buffers *own = visit->buffers;
    const nw_norm norm = nw_slot_norm(visit, visit->sublayer->roles[role]);
    nw_norm_runs_backward(visit, visit->sublayer->roles[role], &norm, count,
                          nw_panels_from(own->raw_heads, first), nw_panels_from(qkv_gradient, first));
}

static nw_status backward(const nw_visit *visit)
{
    const attention_buffers *own = visit->buffers;
    const nw_workspace *workspace = visit->workspace;
    const nw_config *config = &workspace->config;
    nw_panels qkv_gradient = workspace->shared;
    nw_panels attended_gradient = nw_panels_from(qkv_gradient, qkv_width(config));
    NW_TRY(nw_site_backward(visit, visit->sublayer->last_site, own->attended, workspace->gradient,
                            attended_gradient));
    nw_attention attention = attention_of(visit);
    const nw_status status =
        nw_attention_backward(&attention, (nw_heads){attended_gradient, config->head_dim},
                              heads_in(config, qkv_gradient), &workspace->scratch);
    for (int64_t first = 0, width; first < qkv_width(config); first += width) {
        width = first == 0 ? query_width(config) : key_width(config);
        NW_TRY(nw_team_gather_features(workspace->team, status, visit->tokens, config->kv_heads,
                                       width / config->kv_heads, nw_panels_from(qkv_gradient, first)));
    }
    rotate_queries_and_keys(visit, -1, qkv_gradient);
    if (config->head_norms) {
        norm_heads_backward(visit, Q_NORM, 0, config->heads, qkv_gradient);
        norm_heads_backward(visit, K_NORM, query_width(config), config->kv_heads, qkv_gradient);
    }
    return nw_first_site_backward(visit, qkv_gradient);
}

/* Decoding. The cache holds the keys and then the values, each [kv_heads, span, head_dim]. Position p is at
 * p % span, so a sliding window forgets by itself. */

static int64_t cache_span(const nw_config *config, int64_t block, int64_t capacity)
{
    return nw_min(capacity, nw_attention_window(config, block));
}

static nw_decode_needs decode_needs(const nw_config *config, int64_t block, int64_t capacity)
{
    return (nw_decode_needs){2 * cache_span(config, block, capacity) * key_width(config),
                             qkv_width(config) + query_width(config), config->heads * capacity};
}

/* Gives `count` heads of queries or keys their norm and their position. */
static void place_heads(const nw_decoding *token, int norm_role, int64_t count, float *heads)
{
    const nw_config *config = token->config;
    const float *weight = config->head_norms ? token->vectors[token->sublayer->roles[norm_role]] : NULL;
    nw_norm norm = nw_config_norm(config, config->head_dim, weight, NULL);
    for (float *head = heads; head < heads + count * config->head_dim; head += config->head_dim) {
        if (weight)
            nw_normalize_row(&norm, head, head);
        nw_rope_apply(config, 1, token->rotation, 1, head);
    }
}

/* `all_scores` is [heads, capacity]. */
static void attend(const nw_decoding *token, int64_t span, const float *queries, float *attended)
{
    const nw_config *config = token->config;
    int64_t width = config->head_dim, seen = nw_min(token->position + 1, span);
    float scale = nw_attention_scale(config, token->shape->index);
#pragma omp parallel for schedule(static) if (config->heads * seen * width >= NW_THREADED_PRODUCTS)
    for (int64_t head = 0; head < config->heads; head++) {
        const float *keys = token->cache + head / (config->heads / config->kv_heads) * span * width;
        const float *values = keys + span * key_width(config);
        float *scores = token->scores + head * token->capacity, *output = attended + head * width;
        for (int64_t key = 0; key < seen; key++)
            scores[key] = scale * nw_dot(width, queries + head * width, keys + key * width);
        if (config->attention_cap > 0)
            nw_soft_cap(seen, config->attention_cap, scores, NULL);
        nw_mix_values(seen, scores, width, values, output);
    }
}

/* Tokens take turns, since under a sliding window each overwrites a key that the one before it sees. */
static void remember_and_attend(const nw_decoding *token)
{
    const nw_config *config = token->config;
    int64_t width = config->head_dim, span = cache_span(config, token->shape->index, token->capacity);
    float *queries = token->scratch, *keys = queries + query_width(config);
    place_heads(token, Q_NORM, config->heads, queries);
    place_heads(token, K_NORM, config->kv_heads, keys);
    /* The heads of the values follow those of the keys, here as in the cache. */
    for (int64_t head = 0; head < 2 * config->kv_heads; head++)
        memcpy(token->cache + (head * span + token->position % span) * width, keys + head * width,
               (size_t)width * sizeof *keys);
    attend(token, span, queries, queries + qkv_width(config));
}

static nw_status decode(const nw_decoding *batch, const float *normed, float *change)
{
    const nw_config *config = batch->config;
    float *queries = batch->scratch;
    NW_TRY(nw_decode_site(batch, batch->sublayer->first_site, normed, queries));
    for (int64_t index = 0; index < batch->tokens; index++) {
        const nw_decoding token = nw_decoding_token(batch, index);
        remember_and_attend(&token);
    }
    return nw_decode_linear(batch, OUT, queries + qkv_width(config), change);
}

const nw_sublayer_kind nw_attention_sublayer = {
    .norm_kind = "attn_norm",
    .post_norm_kind = "post_attention_norm",
    .describe = describe,
    .mixes_tokens = true,
    .mixing_flops = mixing_flops,
    .shared_features = shared_features,
    .lay_out = lay_out,
    .forward = forward,
    .backward = backward,
    .decode_needs = decode_needs,
    .decode = decode,
};
