/* DeepSeek's latent attention. Keys and values are expanded from one narrow, normed vector, and the queries
 * perhaps from another. RoPE turns only the tail of each query, and one tail that all heads of keys share. */
#include "model/sublayers/heads.h"
#include "model/sublayers/indexer.h"

enum { Q, Q_A, KV_A, Q_B, KV_B, OUT, Q_NORM, KV_NORM };

/* As in transformers, whatever the config has for the other norms. */
#define LATENT_EPSILON 1e-6F

/* The part of a key that is its head's own. */
static int64_t key_dim(const nw_config *config)
{
    return config->head_dim - config->rope_dim;
}

/* Each head's key, and then its value. */
static int64_t pair_dim(const nw_config *config)
{
    return key_dim(config) + config->value_dim;
}

static void describe(nw_describer *describer, const nw_config *config, int64_t block)
{
    nw_describe_site(describer, config->hidden, false);
    if (config->query_rank)
        nw_describe_matrix(describer, Q_A, "attn_q_a", config->query_rank, config->attention_bias);
    else
        nw_describe_matrix(describer, Q, "attn_q", config->heads * config->head_dim, false);
    nw_describe_matrix(describer, KV_A, "attn_kv_a_mqa", config->key_value_rank + config->rope_dim,
                       config->attention_bias);
    if (config->query_rank) {
        nw_describe_site_of_heads(describer, config->query_rank);
        nw_describe_matrix(describer, Q_B, "attn_q_b", config->heads * config->head_dim, false);
    }
    nw_describe_site_of_heads(describer, config->key_value_rank);
    nw_describe_matrix(describer, KV_B, "attn_kv_b", config->heads * pair_dim(config), false);
    nw_describe_site(describer, config->heads * config->value_dim, true);
    nw_describe_matrix(describer, OUT, "attn_output", config->hidden, config->attention_bias);
    nw_describe_norm(describer, Q_NORM, "attn_q_a_norm", config->query_rank);
    nw_describe_norm(describer, KV_NORM, "attn_kv_a_norm", config->key_value_rank);
    nw_describe_indexer(describer, config, block);
}

static double mixing_flops(const nw_config *config, int64_t block, int64_t tokens)
{
    return 2 * nw_attention_pairs(config, block, tokens) *
           (double)(config->heads * (config->head_dim + config->value_dim));
}

/* Where each result starts among a token's features, or among their gradients. Those of the first site's
 * matrices are at 0: the queries or their latent, the latent of the keys and values, and the keys' tail. */
typedef struct {
    int64_t latent, tail, normed_query, normed_latent, queries, pairs, attended, end;
} places;

/* Unless they are kept, what the heads have attended to replaces the queries, if it fits. */
static places places_of(const nw_config *config, bool keeps_queries)
{
    const int64_t queries = config->heads * config->head_dim;
    places at = {.latent = config->query_rank ? config->query_rank : queries};
    at.tail = at.latent + config->key_value_rank;
    at.normed_query = at.tail + config->rope_dim;
    at.normed_latent = at.normed_query + config->query_rank;
    at.pairs = at.normed_latent + config->key_value_rank;
    at.end = at.pairs + config->heads * pair_dim(config);
    if (config->query_rank) {
        at.queries = at.end;
        at.end += queries;
    }
    at.attended = at.queries;
    if (keeps_queries || config->value_dim > config->head_dim) {
        at.attended = at.end;
        at.end += config->heads * config->value_dim;
    }
    return at;
}

static nw_norm with_latent_epsilon(nw_norm norm)
{
    norm.epsilon = LATENT_EPSILON;
    return norm;
}

/* Many tokens, forward. */

typedef struct {
    nw_positions positions;
    places at;
    nw_panels results;
    nw_indexer_buffers indexer;
    const uint32_t *chosen; /* by the latest forward pass */
    float *softmaxes;       /* only on a tape */
} latent_buffers;

/* On a tape it holds the gradients, and after them each head's for the tail. */
static int64_t shared_features(const nw_workspace *workspace)
{
    const nw_config *config = &workspace->config;
    return places_of(config, workspace->taped).end +
           (workspace->taped ? config->heads * config->rope_dim : 0);
}

static void *lay_out(const nw_workspace *workspace, nw_pool *pool)
{
    const nw_config *config = &workspace->config;
    latent_buffers own = {nw_lay_out_positions(workspace, pool),
                          places_of(config, workspace->taped),
                          workspace->shared,
                          nw_lay_out_indexer(workspace, pool),
                          NULL,
                          NULL};
    if (workspace->taped) {
        own.results = nw_new_panels(workspace, own.at.end, pool);
        own.softmaxes = NW_NEW(pool, float, nw_attention_softmax_floats(workspace->tokens, config->heads));
    }
    return nw_pool_copy(pool, &own, sizeof own);
}

static nw_qkv qkv_in(const nw_config *config, const places *at, nw_panels all)
{
    return (nw_qkv){.queries = {nw_panels_from(all, at->queries), config->head_dim},
                    .keys = {nw_panels_from(all, at->pairs), pair_dim(config)},
                    .key_tails = {nw_panels_from(all, at->tail), 0},
                    .values = {nw_panels_from(all, at->pairs + key_dim(config)), pair_dim(config)}};
}

static nw_attention attention_of(const nw_visit *visit)
{
    const latent_buffers *own = visit->buffers;
    const nw_config *config = &visit->workspace->config;
    const nw_cluster *team = visit->workspace->team;
    const nw_range heads = nw_cluster_share(team, nw_cluster_rank(team), config->heads, 1);
    return (nw_attention){
        .tokens = visit->tokens,
        .heads = config->heads,
        .kv_heads = config->heads,
        .key_dim = key_dim(config),
        .tail_dim = config->rope_dim,
        .value_dim = config->value_dim,
        .rounds = nw_rounds_attention(visit->workspace),
        .first_head = heads.first,
        .end_head = heads.first + heads.count,
        .scale = nw_attention_scale(config, visit->block->shape->index),
        .earliest = own->positions.earliest,
        .chosen = own->chosen,
        .qkv = qkv_in(config, &own->at, own->results),
        .output = {nw_panels_from(own->results, own->at.attended),
                   own->at.attended == own->at.queries ? config->head_dim : config->value_dim},
        .softmaxes = own->softmaxes};
}

static void rotate_tails(const nw_visit *visit, float direction, nw_range heads, nw_panels all)
{
    const latent_buffers *own = visit->buffers;
    const nw_config *config = &visit->workspace->config;
    const nw_heads queries = {
        nw_panels_from(all, own->at.queries + heads.first * config->head_dim + key_dim(config)),
        config->head_dim};
    nw_rotate_heads(visit, &own->positions, direction, queries, heads.count);
    nw_rotate_heads(visit, &own->positions, direction, (nw_heads){nw_panels_from(all, own->at.tail), 0}, 1);
}

/* Moves this rank's heads of the output to where the next product reads them. */
static void close_gaps(const nw_attention *attention)
{
    const nw_heads output = attention->output;
    if (output.step == attention->value_dim)
        return;
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(attention->tokens); panel++)
        for (int64_t head = attention->first_head; head < attention->end_head; head++)
            memmove(nw_panel_at(output.panels, panel, head * attention->value_dim),
                    nw_panel_at(output.panels, panel, head * output.step),
                    (size_t)attention->value_dim * NW_PANEL * sizeof(float));
}

/* The way from one latent, through its norm and its site, to the heads. */
typedef struct {
    int site, norm; /* the second is a role */
    int64_t rank;
    int64_t latent, normed, heads; /* places */
} expansion;

/* Returns how many there are. */
static int list_expansions(const nw_visit *visit, expansion list[2])
{
    const places *at = &((const latent_buffers *)visit->buffers)->at;
    const nw_sublayer *sublayer = visit->sublayer;
    int count = 0;
    if (visit->workspace->config.query_rank)
        list[count++] =
            (expansion){sublayer->first_site + 1, Q_NORM,     visit->workspace->config.query_rank, 0,
                        at->normed_query,         at->queries};
    list[count++] =
        (expansion){sublayer->last_site - 1, KV_NORM,  visit->workspace->config.key_value_rank, at->latent,
                    at->normed_latent,       at->pairs};
    return count;
}

static nw_status forward(const nw_visit *visit)
{
    latent_buffers *own = visit->buffers;
    const nw_workspace *workspace = visit->workspace;
    if (nw_reach(visit, visit->sublayer->first_site, workspace->stream))
        return NW_OK;
    NW_TRY(nw_site_forward(visit, visit->sublayer->first_site, workspace->stream, NW_LINEAR_STORE,
                           own->results));
    expansion list[2];
    for (int i = 0, count = list_expansions(visit, list); i < count; i++) {
        const nw_norm norm =
            with_latent_epsilon(nw_role_norm(&visit->parameters, list[i].norm, list[i].rank));
        const nw_panels normed = nw_panels_from(own->results, list[i].normed);
        nw_norm_runs(visit, &norm, 1, nw_panels_from(own->results, list[i].latent), normed, (nw_panels){0});
        if (nw_reach(visit, list[i].site, normed))
            return NW_OK;
        NW_TRY(nw_site_forward(visit, list[i].site, normed, NW_LINEAR_STORE,
                               nw_panels_from(own->results, list[i].heads)));
    }
    nw_find_positions(visit, &own->positions);
    NW_TRY(nw_choose_runs(visit, &own->indexer, own->positions.ages,
                          nw_panels_from(own->results, own->at.normed_query)));
    own->chosen = nw_mask_choices(visit, &own->indexer, own->positions.ages);
    const nw_attention attention = attention_of(visit);
    rotate_tails(visit, 1, (nw_range){attention.first_head, attention.end_head - attention.first_head},
                 own->results);
    const nw_panels attended = attention.output.panels;
    const nw_status status = nw_attention_forward(&attention, &workspace->scratch);
    close_gaps(&attention);
    NW_TRY(nw_team_gather_features(workspace->team, status, visit->tokens, attention.heads,
                                   attention.value_dim, attended));
    if (nw_reach(visit, visit->sublayer->last_site, attended))
        return NW_OK;
    return nw_site_forward(visit, visit->sublayer->last_site, attended, NW_LINEAR_STORE, workspace->stream);
}

/* Many tokens, backward. */

static void add_up_tails(const nw_visit *visit, nw_heads tails, nw_panels sum)
{
    const nw_config *config = &visit->workspace->config;
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++) {
        memset(nw_panel_at(sum, panel, 0), 0, (size_t)tails.step * NW_PANEL * sizeof(float));
        for (int64_t head = 0; head < config->heads; head++)
            nw_add_scaled(tails.step * NW_PANEL, 1, nw_panel_at(tails.panels, panel, head * tails.step),
                          nw_panel_at(sum, panel, 0));
    }
}

static nw_status backward(const nw_visit *visit)
{
    const latent_buffers *own = visit->buffers;
    const nw_workspace *workspace = visit->workspace;
    const nw_config *config = &workspace->config;
    const nw_panels gradients = workspace->shared;
    const nw_attention attention = attention_of(visit);
    const nw_heads attended = {nw_panels_from(gradients, own->at.attended), config->value_dim};
    NW_TRY(nw_site_backward(visit, visit->sublayer->last_site, attention.output.panels, workspace->gradient,
                            attended.panels));
    nw_qkv qkv = qkv_in(config, &own->at, gradients);
    qkv.key_tails = (nw_heads){nw_panels_from(gradients, own->at.end), config->rope_dim};
    const nw_status status = nw_attention_backward(&attention, attended, qkv, &workspace->scratch);
    const nw_heads parts[] = {qkv.queries, qkv.keys, qkv.key_tails}; /* the values lie between the keys */
    for (size_t i = 0; i < NW_COUNT(parts); i++)
        NW_TRY(nw_team_gather_features(workspace->team, status, visit->tokens, config->heads, parts[i].step,
                                       parts[i].panels));
    add_up_tails(visit, qkv.key_tails, nw_panels_from(gradients, own->at.tail));
    rotate_tails(visit, -1, (nw_range){0, config->heads}, gradients);
    expansion list[2];
    for (int i = list_expansions(visit, list) - 1; i >= 0; i--) {
        const nw_panels latent = nw_panels_from(gradients, list[i].latent);
        NW_TRY(nw_site_backward(visit, list[i].site, nw_panels_from(own->results, list[i].normed),
                                nw_panels_from(gradients, list[i].heads), latent));
        const nw_norm norm =
            with_latent_epsilon(nw_role_norm(&visit->parameters, list[i].norm, list[i].rank));
        nw_norm_runs_backward(visit, list[i].norm, &norm, 1, nw_panels_from(own->results, list[i].latent),
                              latent);
    }
    return nw_first_site_backward(visit, gradients);
}

/* Decoding. The cache holds the expanded keys [heads, capacity, key_dim], the values likewise, the
 * tails, and the indexer's part. Each head's scores are followed by what hides keys, and the indexer's part.
 */

static int64_t cache_floats(const nw_config *config, int64_t capacity)
{
    return capacity * (config->heads * pair_dim(config) + config->rope_dim);
}

static nw_decode_needs decode_needs(const nw_config *config, int64_t block, int64_t capacity)
{
    const nw_decode_needs indexer = nw_indexer_decode_needs(config, block, capacity);
    return (nw_decode_needs){cache_floats(config, capacity) + indexer.cache, places_of(config, true).end,
                             (config->heads + 1) * capacity + indexer.scores};
}

static nw_status expand(const nw_decoding *batch, int norm_role, int role, int64_t rank, float *latent,
                        float *heads)
{
    const float *weight = batch->vectors[batch->sublayer->roles[norm_role]];
    const nw_norm norm = with_latent_epsilon(nw_config_norm(batch->config, rank, weight, NULL));
    for (int64_t at = 0; at < batch->tokens * batch->stride; at += batch->stride)
        nw_normalize_row(&norm, latent + at, latent + at);
    return nw_decode_linear(batch, role, latent, heads);
}

static void attend(const nw_decoding *token, const places *at, int64_t head, const float *tails)
{
    const nw_config *config = token->config;
    const int64_t own = key_dim(config), tail = config->rope_dim, width = config->value_dim;
    float *keys = token->cache + head * token->capacity * own;
    float *values = token->cache + token->capacity * (config->heads * own + head * width);
    float *query = token->scratch + at->queries + head * config->head_dim;
    float *scores = token->scores + head * token->capacity;
    const float *pair = token->scratch + at->pairs + head * pair_dim(config);
    memcpy(keys + token->position * own, pair, (size_t)own * sizeof *pair);
    memcpy(values + token->position * width, pair + own, (size_t)width * sizeof *pair);
    nw_rope_apply(config, token->shape->index, 1, token->rotation, 1, query + own);
    const float scale = nw_attention_scale(config, token->shape->index);
    for (int64_t key = 0; key <= token->position; key++)
        scores[key] =
            token->scores[config->heads * token->capacity + key] +
            scale * (nw_dot(own, query, keys + key * own) + nw_dot(tail, query + own, tails + key * tail));
    nw_mix_values(token->position + 1, scores, -INFINITY, width, values,
                  token->scratch + at->attended + head * width);
}

static void remember_and_attend(const nw_decoding *token, const places *at)
{
    const nw_config *config = token->config;
    float *tail = token->scratch + at->tail,
          *tails = token->cache + token->capacity * config->heads * pair_dim(config);
    nw_rope_apply(config, token->shape->index, 1, token->rotation, 1, tail);
    memcpy(tails + token->position * config->rope_dim, tail, (size_t)config->rope_dim * sizeof *tail);
#pragma omp parallel for schedule(static) if (config->heads * token->position * config->head_dim >=          \
                                              NW_THREADED_PRODUCTS)
    for (int64_t head = 0; head < config->heads; head++)
        attend(token, at, head, tails);
}

static nw_status decode(const nw_decoding *batch, const float *normed, float *change)
{
    const nw_config *config = batch->config;
    const places at = places_of(config, true);
    float *all = batch->scratch;
    NW_TRY(nw_decode_linear(batch, config->query_rank ? Q_A : Q, normed, all));
    NW_TRY(nw_decode_linear(batch, KV_A, normed, all + at.latent));
    if (config->query_rank)
        NW_TRY(expand(batch, Q_NORM, Q_B, config->query_rank, all, all + at.queries));
    NW_TRY(expand(batch, KV_NORM, KV_B, config->key_value_rank, all + at.latent, all + at.pairs));
    for (int64_t index = 0; index < batch->tokens; index++) {
        const nw_decoding token = nw_decoding_token(batch, index);
        float *hidden = token.scores + config->heads * token.capacity;
        const float *choice = NULL;
        NW_TRY(nw_decode_choice(&token, normed + index * batch->stride, token.scratch,
                                token.cache + cache_floats(config, token.capacity), hidden + token.capacity,
                                &choice));
        nw_hide_unchosen(config, token.position, choice, hidden);
        remember_and_attend(&token, &at);
    }
    return nw_decode_linear(batch, OUT, all + at.attended, change);
}

const nw_sublayer_kind nw_latent_attention_sublayer = {
    .norm_kind = "attn_norm",
    .ends_in_product = true,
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
