#include "model/decode.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "base/stop.h"
#include "kernels/matvec/matvec.h"

/* Below this many multiplications, waking the threads for attention costs more than they save. */
enum { THREADED_PRODUCTS = 1 << 15 };

typedef struct {
    nw_packed *matrices[NW_MATRICES];
    const float *vectors[NW_SLOTS]; /* NULL where absent */
    /* Each [kv_heads, span, head_dim]. Position p is at p % span, so a sliding window forgets by itself. */
    float *keys, *values;
    int64_t span;
} packed_block;

struct nw_predictor {
    nw_config config;
    int64_t position, capacity;
    nw_pool pool;
    packed_block *blocks;
    nw_tensor embedding, positions; /* the first is zeroed where the head stands in for it */
    nw_packed *head;
    nw_norm final_norm;
    float *stream, *normed, *change; /* [hidden] */
    float *projected;                /* queries, keys and values, one after the other */
    float *attended;                 /* [heads, head_dim] */
    float *scores;                   /* [heads, capacity] */
    float *gate, *up;                /* [intermediate] */
    float *rotation;                 /* [head_dim] */
};

/* NULL for an absent tensor. Lack of memory shows in the pool's status. */
static const float *widen_vector(nw_pool *pool, const nw_tensor *tensor)
{
    float *values = tensor->layout.rows ? NW_NEW(pool, float, tensor->layout.columns) : NULL;
    if (values)
        nw_tensor_widen_rows(tensor, 0, 1, values);
    return values;
}

static nw_status load_block(nw_predictor *predictor, const nw_model *model, int64_t index)
{
    const nw_config *config = &predictor->config;
    packed_block *packed = &predictor->blocks[index];
    nw_block block = {0};
    nw_status status = nw_model_read_block(model, index, &block);
    for (int slot = 0; slot < NW_SLOTS && status == NW_OK; slot++) {
        if (slot >= NW_MATRICES)
            packed->vectors[slot] = widen_vector(&predictor->pool, &block.tensors[slot]);
        else if (block.tensors[slot].layout.rows)
            status = nw_packed_create(&block.tensors[slot], &packed->matrices[slot]);
    }
    nw_block_free(&block);
    NW_TRY(status);
    packed->span = nw_min(predictor->capacity, nw_attention_window(config, index));
    packed->keys = NW_NEW(&predictor->pool, float, packed->span * config->kv_heads * config->head_dim);
    packed->values = NW_NEW(&predictor->pool, float, packed->span * config->kv_heads * config->head_dim);
    return nw_pool_status(&predictor->pool);
}

static nw_status read_outer(const nw_model *model, nw_outer outer, nw_tensor *tensor)
{
    return model->outer[outer] ? nw_source_read(model->source, model->outer[outer], tensor) : NW_OK;
}

static nw_status load_outer_vector(nw_pool *pool, const nw_model *model, nw_outer outer, const float **values)
{
    nw_tensor tensor = {0};
    NW_TRY(read_outer(model, outer, &tensor));
    *values = widen_vector(pool, &tensor);
    nw_tensor_free(&tensor);
    return nw_pool_status(pool);
}

static nw_status load_outers(nw_predictor *predictor, const nw_model *model)
{
    nw_tensor head = {0};
    NW_TRY(read_outer(model, NW_HEAD, &head));
    NW_TRY(nw_packed_create(&head, &predictor->head));
    if (model->outer[NW_EMBEDDING] != model->outer[NW_HEAD] || !nw_packed_dense(predictor->head))
        NW_TRY(read_outer(model, NW_EMBEDDING, &predictor->embedding));
    NW_TRY(read_outer(model, NW_POSITIONS, &predictor->positions));
    const float *weight, *bias;
    NW_TRY(load_outer_vector(&predictor->pool, model, NW_FINAL_NORM, &weight));
    NW_TRY(load_outer_vector(&predictor->pool, model, NW_FINAL_NORM_BIAS, &bias));
    predictor->final_norm = nw_config_norm(&predictor->config, predictor->config.hidden, weight, bias);
    return NW_OK;
}

static nw_status load(nw_predictor *predictor, const nw_model *model)
{
    const nw_config *config = &predictor->config;
    nw_pool *pool = &predictor->pool;
    predictor->blocks = NW_NEW(pool, packed_block, config->blocks);
    predictor->stream = NW_NEW(pool, float, config->hidden);
    predictor->normed = NW_NEW(pool, float, config->hidden);
    predictor->change = NW_NEW(pool, float, config->hidden);
    predictor->projected = NW_NEW(pool, float, (config->heads + 2 * config->kv_heads) * config->head_dim);
    predictor->attended = NW_NEW(pool, float, config->heads * config->head_dim);
    predictor->scores = NW_NEW(pool, float, config->heads * predictor->capacity);
    predictor->gate = NW_NEW(pool, float, config->intermediate);
    predictor->up = NW_NEW(pool, float, config->intermediate);
    predictor->rotation = NW_NEW(pool, float, config->head_dim);
    NW_TRY(nw_pool_status(pool));
    for (int64_t index = 0; index < config->blocks; index++) {
        NW_TRY(nw_stop_status());
        NW_TRY(load_block(predictor, model, index));
    }
    return load_outers(predictor, model);
}

nw_status nw_predictor_create(const nw_model *model, int64_t capacity, nw_predictor **predictor)
{
    nw_predictor *made = *predictor = nw_alloc(1, sizeof *made);
    if (!made)
        return NW_FAILED;
    made->config = model->config;
    made->capacity = capacity;
    nw_status status = load(made, model);
    if (status != NW_OK) {
        nw_predictor_free(made);
        *predictor = NULL;
    }
    return status;
}

void nw_predictor_free(nw_predictor *predictor)
{
    if (!predictor)
        return;
    for (int64_t index = 0; predictor->blocks && index < predictor->config.blocks; index++)
        for (int matrix = 0; matrix < NW_MATRICES; matrix++)
            nw_packed_release(predictor->blocks[index].matrices[matrix]);
    nw_packed_release(predictor->head);
    nw_tensor_free(&predictor->embedding);
    nw_tensor_free(&predictor->positions);
    nw_pool_free(&predictor->pool);
    nw_free(predictor);
}

static nw_status linear(const packed_block *block, nw_matrix matrix, const float *x, float *y)
{
    NW_TRY(nw_matvec(block->matrices[matrix], x, y));
    const float *bias = block->vectors[NW_BIAS + matrix];
    if (bias)
        nw_add_scaled(nw_packed_layout(block->matrices[matrix])->rows, 1, bias, y);
    return NW_OK;
}

static void norm_stream(nw_predictor *predictor, const float *weight, const float *bias)
{
    nw_norm norm = nw_config_norm(&predictor->config, predictor->config.hidden, weight, bias);
    nw_normalize_row(&norm, predictor->stream, predictor->normed);
}

static nw_status add_to_stream(nw_predictor *predictor, const packed_block *block, nw_matrix matrix,
                               const float *x)
{
    NW_TRY(linear(block, matrix, x, predictor->change));
    nw_add_scaled(predictor->config.hidden, 1, predictor->change, predictor->stream);
    return NW_OK;
}

/* Gives `count` heads of queries or keys their norm and their position. */
static void place_heads(const nw_predictor *predictor, const float *norm_weight, int64_t count, float *heads)
{
    const nw_config *config = &predictor->config;
    nw_norm norm = nw_config_norm(config, config->head_dim, norm_weight, NULL);
    for (float *head = heads; head < heads + count * config->head_dim; head += config->head_dim) {
        if (config->head_norms)
            nw_normalize_row(&norm, head, head);
        if (!config->learned_positions)
            nw_rotate(config->head_dim, predictor->rotation, 1, head);
    }
}

static void attend(nw_predictor *predictor, int64_t index)
{
    const nw_config *config = &predictor->config;
    const packed_block *block = &predictor->blocks[index];
    int64_t width = config->head_dim, seen = nw_min(predictor->position + 1, block->span);
    float scale = nw_attention_scale(config, index);
#pragma omp parallel for schedule(static) if (config->heads * seen * width >= THREADED_PRODUCTS)
    for (int64_t head = 0; head < config->heads; head++) {
        int64_t cached = head / (config->heads / config->kv_heads) * block->span * width;
        float *scores = predictor->scores + head * predictor->capacity,
              *output = predictor->attended + head * width;
        for (int64_t key = 0; key < seen; key++)
            scores[key] = scale * nw_dot(width, predictor->projected + head * width,
                                         block->keys + cached + key * width);
        float total = nw_exponentiate(seen, nw_largest(seen, scores), scores);
        memset(output, 0, (size_t)width * sizeof *output);
        for (int64_t key = 0; key < seen; key++)
            nw_add_scaled(width, scores[key] / total, block->values + cached + key * width, output);
    }
}

static nw_status run_attention(nw_predictor *predictor, int64_t index)
{
    const nw_config *config = &predictor->config;
    const packed_block *block = &predictor->blocks[index];
    int64_t width = config->head_dim;
    float *queries = predictor->projected, *keys = queries + config->heads * width;
    float *values = keys + config->kv_heads * width;
    norm_stream(predictor, block->vectors[NW_ATTENTION_NORM], block->vectors[NW_ATTENTION_NORM_BIAS]);
    NW_TRY(linear(block, NW_Q, predictor->normed, queries));
    if (!config->fused_qkv) {
        NW_TRY(linear(block, NW_K, predictor->normed, keys));
        NW_TRY(linear(block, NW_V, predictor->normed, values));
    }
    place_heads(predictor, block->vectors[NW_Q_NORM], config->heads, queries);
    place_heads(predictor, block->vectors[NW_K_NORM], config->kv_heads, keys);
    for (int64_t head = 0; head < config->kv_heads; head++) {
        int64_t place = (head * block->span + predictor->position % block->span) * width;
        memcpy(block->keys + place, keys + head * width, (size_t)width * sizeof *keys);
        memcpy(block->values + place, values + head * width, (size_t)width * sizeof *values);
    }
    attend(predictor, index);
    return add_to_stream(predictor, block, NW_O, predictor->attended);
}

static nw_status run_mlp(nw_predictor *predictor, const packed_block *block)
{
    const nw_config *config = &predictor->config;
    norm_stream(predictor, block->vectors[NW_MLP_NORM], block->vectors[NW_MLP_NORM_BIAS]);
    NW_TRY(linear(block, NW_UP, predictor->normed, predictor->up));
    if (config->gated) {
        NW_TRY(linear(block, NW_GATE, predictor->normed, predictor->gate));
        nw_activate(config->activation, config->intermediate, predictor->gate, predictor->up, predictor->up);
    } else {
        nw_activate(config->activation, config->intermediate, predictor->up, NULL, predictor->up);
    }
    return add_to_stream(predictor, block, NW_DOWN, predictor->up);
}

nw_status nw_predictor_step(nw_predictor *predictor, int32_t token, float *logits)
{
    const nw_config *config = &predictor->config;
    if (token < 0 || token >= config->vocabulary)
        return nw_fail(
            NW_BAD_INPUT,
            "token %d is outside the model's vocabulary of %lld; use the tokenizer that came with it", token,
            (long long)config->vocabulary);
    if (predictor->position == predictor->capacity)
        return nw_fail(NW_FAILED, "the cache is full at %lld tokens", (long long)predictor->capacity);
    const nw_tensor *table =
        predictor->embedding.layout.rows ? &predictor->embedding : nw_packed_dense(predictor->head);
    nw_tensor_widen_rows(table, token, 1, predictor->stream);
    if (config->learned_positions) {
        nw_tensor_widen_rows(&predictor->positions, predictor->position, 1, predictor->change);
        nw_add_scaled(config->hidden, 1, predictor->change, predictor->stream);
    } else {
        nw_rope_rotation(config, predictor->position, predictor->rotation);
    }
    for (int64_t index = 0; index < config->blocks; index++) {
        NW_TRY(nw_stop_status());
        NW_TRY(run_attention(predictor, index));
        NW_TRY(run_mlp(predictor, &predictor->blocks[index]));
    }
    predictor->position++;
    if (!logits)
        return NW_OK;
    nw_normalize_row(&predictor->final_norm, predictor->stream, predictor->normed);
    return nw_matvec(predictor->head, predictor->normed, logits);
}
