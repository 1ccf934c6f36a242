#include "model/decode.h"

#include "base/recycling.h"
#include "base/stop.h"
#include "model/lookups.h"
#include "model/outer.h"
#include "model/rescore.h"
#include "model/residual/residual.h"
#include "model/sublayers/sublayer.h"
#include "model/weights.h"

typedef struct {
    nw_block_shape shape;
    nw_packed **matrices; /* by slot */
    float **vectors;      /* by slot; NULL where absent */
    float *caches[NW_MAX_SUBLAYERS];
    int caching_sublayers; /* so many reach to the last one that has a cache */
    nw_parameters parameters[NW_MAX_SUBLAYERS];
} packed_block;

struct nw_predictor {
    nw_config config;
    nw_matvec_rounding rounding;
    int64_t length, capacity;
    nw_pool pool;
    packed_block *blocks;
    nw_tensor embedding, positions; /* the first is zeroed where the head stands in for it */
    nw_packed *head;
    const nw_tensor *exact_head; /* NULL unless `head` rounds; else `embedding`, or `own_head` */
    nw_tensor own_head;
    nw_outer_values outer;
    nw_tensor *lookups; /* [lookup_count] */
    int lookup_count;
    nw_lookup_hashes hashes;
    int32_t *tokens;      /* [capacity]: those so far */
    nw_decode_needs most; /* of any sublayer */
    float *scores;
    /* Each token of a batch has these, `stride` floats after those of the token before. */
    int64_t stride;
    float *stream;          /* [state_width] */
    float *normed, *change; /* [hidden] */
    float *room;            /* [nw_connection_floats] */
    float *rotations[2];    /* [nw_widest_rope]: under the usual RoPE, and the second */
    float *scratch;
};

/* Leaves *values NULL for an absent vector. */
static nw_status load_vector(const nw_model *model, const nw_slot *slot, nw_pool *pool, float **values)
{
    nw_tensor tensor;
    NW_TRY(nw_model_read(model, slot, &tensor));
    *values = tensor.layout.rows ? NW_NEW(pool, float, tensor.layout.rows *tensor.layout.columns) : NULL;
    if (*values)
        nw_widen_slot(&model->config, slot, &tensor, *values);
    nw_tensor_free(&tensor);
    return nw_pool_status(pool);
}

static nw_status load_matrix(const nw_model *model, const nw_slot *slot, nw_matvec_rounding rounding,
                             nw_packed **matrix)
{
    nw_tensor tensor;
    NW_TRY(nw_model_read(model, slot, &tensor));
    return nw_packed_create_with(&tensor, rounding, matrix);
}

static nw_status load_block(nw_predictor *predictor, const nw_model *model, int64_t index)
{
    packed_block *block = &predictor->blocks[index];
    const nw_block_shape *shape = &model->blocks[index];
    nw_pool *pool = &predictor->pool;
    NW_TRY(nw_block_describe(&predictor->config, index, pool, &block->shape));
    block->matrices = NW_NEW(pool, nw_packed *, shape->matrix_count);
    block->vectors = NW_NEW(pool, float *, shape->slot_count);
    for (int at = 0; at < shape->sublayer_count; at++) {
        nw_decode_needs needs =
            shape->sublayers[at].kind->decode_needs(&predictor->config, index, predictor->capacity);
        block->caches[at] = NW_NEW(pool, float, needs.cache);
        if (needs.cache > 0)
            block->caching_sublayers = at + 1;
        predictor->most.scratch = nw_max(predictor->most.scratch, needs.scratch);
        predictor->most.scores = nw_max(predictor->most.scores, needs.scores);
    }
    NW_TRY(nw_pool_status(pool));
    for (int slot = 0; slot < shape->slot_count; slot++)
        NW_TRY(slot < shape->matrix_count
                   ? load_matrix(model, &shape->slots[slot], predictor->rounding, &block->matrices[slot])
                   : load_vector(model, &shape->slots[slot], pool, &block->vectors[slot]));
    for (int at = 0; at < shape->sublayer_count; at++) {
        block->parameters[at] = (nw_parameters){.config = &predictor->config, .block = index};
        for (int role = 0; role < NW_MAX_ROLES; role++)
            if (shape->sublayers[at].roles[role] >= 0)
                block->parameters[at].values[role] = block->vectors[shape->sublayers[at].roles[role]];
    }
    return NW_OK;
}

static nw_status load_outers(nw_predictor *predictor, const nw_model *model)
{
    NW_TRY(load_matrix(model, &model->outer[NW_HEAD], predictor->rounding, &predictor->head));
    if (!nw_head_is_embedding(model) || !nw_packed_dense(predictor->head))
        NW_TRY(nw_model_read(model, &model->outer[NW_EMBEDDING], &predictor->embedding));
    if (predictor->rounding == NW_ROUNDED && nw_would_round(nw_packed_layout(predictor->head)))
        predictor->exact_head = nw_head_is_embedding(model) ? &predictor->embedding : &predictor->own_head;
    if (predictor->exact_head == &predictor->own_head)
        NW_TRY(nw_model_read(model, &model->outer[NW_HEAD], &predictor->own_head));
    NW_TRY(nw_model_read(model, &model->outer[NW_POSITIONS], &predictor->positions));
    predictor->outer.config = &predictor->config;
    for (nw_outer which = 0; which < NW_OUTERS; which++) {
        nw_tensor tensor = {0};
        NW_TRY(nw_is_table(which) ? NW_OK : nw_model_read(model, &model->outer[which], &tensor));
        const nw_status status = nw_keep_outer(model, which, &tensor, &predictor->outer);
        nw_tensor_free(&tensor);
        NW_TRY(status);
    }
    predictor->hashes = model->hashes;
    predictor->lookups = NW_NEW(&predictor->pool, nw_tensor, model->lookup_count);
    NW_TRY(nw_pool_status(&predictor->pool));
    for (int *part = &predictor->lookup_count; *part < model->lookup_count; ++*part)
        NW_TRY(nw_model_read(model, &model->lookups[*part], &predictor->lookups[*part]));
    return NW_OK;
}

static nw_status lay_out_batch(nw_predictor *predictor)
{
    const int64_t hidden = predictor->config.hidden, rope_dim = nw_widest_rope(&predictor->config);
    const int64_t line = 16; /* floats in a cache line */
    predictor->stride = nw_round_up(predictor->config.state_width + 2 * hidden + predictor->most.scratch +
                                        2 * rope_dim + nw_connection_floats(&predictor->config),
                                    line);
    predictor->stream =
        NW_NEW(&predictor->pool, float, nw_min(NW_DECODE_BATCH, predictor->capacity) * predictor->stride);
    predictor->scores = NW_NEW(&predictor->pool, float, predictor->most.scores);
    NW_TRY(nw_pool_status(&predictor->pool));
    predictor->normed = predictor->stream + predictor->config.state_width;
    predictor->change = predictor->normed + hidden;
    predictor->scratch = predictor->change + hidden;
    predictor->rotations[0] = predictor->scratch + predictor->most.scratch;
    predictor->rotations[1] = predictor->rotations[0] + rope_dim;
    predictor->room = predictor->rotations[1] + rope_dim;
    return NW_OK;
}

static nw_status load(nw_predictor *predictor, const nw_model *model)
{
    const nw_config *config = &predictor->config;
    nw_pool *pool = &predictor->pool;
    predictor->blocks = NW_NEW(pool, packed_block, config->blocks);
    predictor->tokens = NW_NEW(pool, int32_t, predictor->capacity);
    NW_TRY(nw_pool_status(pool));
    for (int64_t index = 0; index < config->blocks; index++) {
        NW_TRY(nw_stop_status());
        NW_TRY(load_block(predictor, model, index));
    }
    NW_TRY(lay_out_batch(predictor));
    return load_outers(predictor, model);
}

nw_status nw_predictor_create(const nw_model *model, int64_t capacity, nw_matvec_rounding rounding,
                              nw_predictor **predictor)
{
    nw_predictor *made = *predictor = nw_alloc(1, sizeof *made);
    if (!made)
        return NW_FAILED;
    made->config = model->config;
    made->rounding = rounding;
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
    for (int64_t index = 0; predictor->blocks && index < predictor->config.blocks; index++) {
        const packed_block *block = &predictor->blocks[index];
        for (int matrix = 0; block->matrices && matrix < block->shape.matrix_count; matrix++)
            nw_packed_release(block->matrices[matrix]);
    }
    for (int part = 0; part < predictor->lookup_count; part++)
        nw_tensor_free(&predictor->lookups[part]);
    nw_pool_free(&predictor->outer.pool);
    nw_packed_release(predictor->head);
    nw_tensor_free(&predictor->own_head);
    nw_tensor_free(&predictor->embedding);
    nw_tensor_free(&predictor->positions);
    nw_pool_free(&predictor->pool);
    nw_free(predictor);
}

static nw_status decode_matrix(const nw_decoding *batch, int matrix, const float *x, float *y)
{
    const nw_slot *slot = &batch->shape->slots[matrix];
    NW_TRY(nw_matvecs(batch->matrices[matrix], batch->tokens, x, batch->stride, y, batch->stride));
    for (int64_t token = 0; batch->vectors[slot->bias] && token < batch->tokens; token++)
        nw_add_scaled(slot->layout.rows, 1, batch->vectors[slot->bias], y + token * batch->stride);
    return NW_OK;
}

nw_status nw_decode_linear(const nw_decoding *batch, int role, const float *x, float *y)
{
    return decode_matrix(batch, batch->sublayer->roles[role], x, y);
}

nw_status nw_decode_exact(const nw_decoding *token, int role, const float *x, float *y)
{
    const nw_layout *layout = &token->shape->slots[token->sublayer->roles[role]].layout;
    return nw_rows_times(1, (nw_rows){(float *)x, 0}, token->parameters->values[role], layout->rows,
                         layout->columns, (nw_rows){y, 0});
}

nw_status nw_decode_site(const nw_decoding *batch, int site, const float *x, float *y)
{
    const nw_site *read = &batch->shape->sites[site];
    for (int matrix = read->first_matrix; matrix < read->first_matrix + read->matrices; matrix++) {
        NW_TRY(decode_matrix(batch, matrix, x, y));
        y += batch->shape->slots[matrix].layout.rows;
    }
    return NW_OK;
}

nw_decoding nw_decoding_token(const nw_decoding *batch, int64_t index)
{
    nw_decoding token = *batch;
    token.tokens = 1;
    token.position += index;
    token.rotation += index * batch->stride;
    token.state += index * batch->stride;
    token.scratch += index * batch->stride;
    return token;
}

static nw_status run_block(nw_predictor *predictor, const packed_block *block, int sublayers,
                           int64_t position, int64_t tokens)
{
    const nw_config *config = &predictor->config;
    const int64_t stride = predictor->stride;
    for (int at = 0; at < sublayers; at++) {
        const nw_sublayer *sublayer = &block->shape.sublayers[at];
        nw_decoding batch = {
            .config = config,
            .shape = &block->shape,
            .sublayer = sublayer,
            .parameters = &block->parameters[at],
            .state = predictor->stream,
            .matrices = block->matrices,
            .vectors = block->vectors,
            .tokens = tokens,
            .stride = stride,
            .position = position,
            .capacity = predictor->capacity,
            .rotation =
                predictor->rotations[nw_takes_second_rope(config, block->shape.index, predictor->length)],
            .cache = block->caches[at],
            .scratch = predictor->scratch,
            .scores = predictor->scores};
        const int64_t end = sublayer->kind->joins_streams ? 0 : tokens * stride;
        for (int64_t own = 0; own < end; own += stride) {
            float *state = predictor->stream + own, *room = predictor->room + own;
            NW_TRY(nw_weigh_streams(batch.parameters, 1, (nw_rows){state, stride}, (nw_rows){room, stride}));
            nw_sublayer_input(batch.parameters, state, room, predictor->normed + own);
        }
        NW_TRY(sublayer->kind->decode(&batch, predictor->normed, predictor->change));
        for (int64_t own = 0; own < end; own += stride)
            nw_sublayer_output(batch.parameters, predictor->stream + own, predictor->room + own,
                               predictor->change + own, predictor->stream + own);
    }
    return NW_OK;
}

static void look_up(const nw_predictor *predictor, int64_t position, float *state)
{
    const nw_config *config = &predictor->config;
    int64_t rows[NW_MAX_LOOKUPS];
    nw_find_lookups(config, &predictor->hashes, predictor->tokens + position, position, rows);
    for (int64_t at = 0; at < nw_lookups_per_token(config); at++) {
        const nw_tensor *part = predictor->lookups;
        for (; rows[at] >= part->layout.rows; part++)
            rows[at] -= part->layout.rows;
        nw_tensor_widen_rows(part, rows[at], 1, state + config->places.lookups + at * config->lookups.width);
    }
}

/* Unless the head is to read its states, a batch goes only as far as the last cache. */
static nw_status run_batch(nw_predictor *predictor, int64_t first, int64_t tokens, bool is_read)
{
    const nw_config *config = &predictor->config;
    const nw_tensor *table =
        predictor->embedding.layout.rows ? &predictor->embedding : nw_packed_dense(predictor->head);
    for (int64_t position = first; position < first + tokens; position++) {
        const int64_t own = (position - first) * predictor->stride;
        nw_embed_token(config, table, predictor->tokens[position], predictor->tokens[position],
                       predictor->stream + own);
        look_up(predictor, position, predictor->stream + own);
        NW_TRY(nw_begin_states(&predictor->outer, 1, predictor->stream + own));
        if (config->learned_positions) {
            nw_tensor_widen_rows(&predictor->positions, position, 1, predictor->change);
            nw_add_scaled(config->hidden, 1, predictor->change, predictor->stream + own);
        }
        for (int second = 0; second < 2; second++)
            nw_rope_rotation(config, second, position, predictor->rotations[second] + own);
    }
    for (int64_t index = 0; index < config->blocks; index++) {
        const packed_block *block = &predictor->blocks[index];
        const bool is_whole = is_read || index < config->blocks - 1;
        NW_TRY(nw_stop_status());
        NW_TRY(run_block(predictor, block, is_whole ? block->shape.sublayer_count : block->caching_sublayers,
                         first, tokens));
    }
    return NW_OK;
}

nw_status nw_predictor_append(nw_predictor *predictor, const int32_t *tokens, int64_t count, float *logits)
{
    const nw_config *config = &predictor->config;
    for (int64_t at = 0; at < count; at++)
        if (tokens[at] < 0 || tokens[at] >= config->vocabulary)
            return nw_fail(
                NW_BAD_INPUT,
                "token %d is outside the model's vocabulary of %lld; use the tokenizer that came with it",
                tokens[at], (long long)config->vocabulary);
    const int64_t before = predictor->length, length = before + count;
    if (length > predictor->capacity)
        return nw_fail(NW_FAILED, "the cache is full at %lld tokens", (long long)predictor->capacity);
    memcpy(predictor->tokens + before, tokens, (size_t)count * sizeof *tokens);
    predictor->length = length;
    /* The token that makes a sequence long changes the RoPE of all before it, and so the whole cache. */
    const int64_t start =
        nw_takes_second_rope(config, 0, before) == nw_takes_second_rope(config, 0, length) ? before : 0;
    nw_status status = NW_OK;
    nw_begin_recycling();
    for (int64_t first = start; status == NW_OK && first < length; first += NW_DECODE_BATCH)
        status = run_batch(predictor, first, nw_min(NW_DECODE_BATCH, length - first),
                           logits && first + NW_DECODE_BATCH >= length);
    nw_end_recycling();
    if (status != NW_OK || !logits)
        return status;
    const int64_t last = (length - 1 - start) % NW_DECODE_BATCH;
    NW_TRY(nw_read_for_head(&predictor->outer, 1, predictor->stream + last * predictor->stride,
                            predictor->normed));
    NW_TRY(nw_matvec(predictor->head, predictor->normed, logits));
    if (predictor->exact_head)
        NW_TRY(nw_rescore(predictor->exact_head, predictor->normed, logits));
    nw_finish_logits(config, config->vocabulary, logits);
    return NW_OK;
}
