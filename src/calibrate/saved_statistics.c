#include "calibrate/saved_statistics.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>

#include "base/hash.h"
#include "base/log.h"
#include "base/numbers.h"

static nw_tensor_name name_of(const char *kind, int64_t block)
{
    nw_slot slot = {0};
    (void)snprintf(slot.kind, sizeof slot.kind, "%s", kind);
    return nw_gguf_name(&slot, block);
}

/* Newer converters of llama.cpp's can join matrices that read one input. */
static const nw_imatrix_entry *entry_of(const nw_imatrix *imatrix, const nw_slot *matrix, int64_t block)
{
    static const char *const joins[][2] = {{"attn_q", "attn_qkv"},
                                           {"attn_k", "attn_qkv"},
                                           {"attn_v", "attn_qkv"},
                                           {"ffn_gate_exps", "ffn_gate_up_exps"},
                                           {"ffn_up_exps", "ffn_gate_up_exps"}};
    const nw_imatrix_entry *entry = nw_imatrix_find(imatrix, nw_gguf_name(matrix, block).text);
    for (size_t i = 0; !entry && i < NW_COUNT(joins); i++)
        if (strcmp(matrix->kind, joins[i][0]) == 0)
            entry = nw_imatrix_find(imatrix, name_of(joins[i][1], block).text);
    return entry;
}

/* llama.cpp has latent attention's kv_b as attn_k_b and attn_v_b. Each head of the second sees the latent
 * vectors, so the mean of the heads' statistics stands for those of kv_b. */
static nw_status join_latent_heads(nw_imatrix *imatrix, const nw_config *config, int64_t block)
{
    const int64_t rank = config->key_value_rank;
    const nw_tensor_name name = name_of("attn_kv_b", block);
    const nw_imatrix_entry *found = nw_imatrix_find(imatrix, name_of("attn_v_b", block).text);
    if (!found || found->width != config->heads * rank || nw_imatrix_find(imatrix, name.text))
        return NW_OK;
    nw_imatrix_entry *entry = &imatrix->entries[found - imatrix->entries];
    char *copy = strdup(name.text);
    if (!copy)
        return nw_fail(NW_FAILED, "out of memory");
    free(entry->name);
    for (int64_t j = 0; j < rank; j++) {
        double sum = 0;
        for (int64_t head = 0; head < config->heads; head++) {
            const float square = entry->squares[head * rank + j];
            sum += square >= 0 ? square : NAN; /* so that a fault still shows */
        }
        entry->squares[j] = (float)(sum / (double)config->heads);
    }
    entry->name = copy;
    entry->width = rank;
    entry->experts = 0;
    return NW_OK;
}

nw_status nw_add_latent_halves(const nw_config *config, nw_pool *pool, nw_imatrix *imatrix)
{
    const int64_t key_width = config->heads * (config->head_dim - config->rope_dim),
                  rank = config->key_value_rank;
    for (int64_t block = 0; rank > 0 && block < config->blocks; block++) {
        const nw_imatrix_entry *whole = nw_imatrix_find(imatrix, name_of("attn_kv_b", block).text);
        nw_tensor_name *names = NW_NEW(pool, nw_tensor_name, 2);
        float *keys = NW_NEW(pool, float, key_width), *values = NW_NEW(pool, float, config->heads *rank);
        NW_TRY(nw_pool_status(pool));
        if (!whole)
            continue;
        /* The first reads the queries, which no matrix of ours does, so all its inputs count alike. */
        for (int64_t j = 0; j < key_width; j++)
            keys[j] = (float)whole->tokens;
        for (int64_t j = 0; j < config->heads * rank; j++)
            values[j] = whole->squares[j % rank];
        names[0] = name_of("attn_k_b", block);
        names[1] = name_of("attn_v_b", block);
        imatrix->entries[imatrix->count++] = (nw_imatrix_entry){
            .name = names[0].text, .width = key_width, .squares = keys, .tokens = whole->tokens};
        imatrix->entries[imatrix->count++] = (nw_imatrix_entry){
            .name = names[1].text, .width = config->heads * rank, .squares = values, .tokens = whole->tokens};
    }
    return NW_OK;
}

static nw_status check_entry(const char *path, const nw_imatrix_entry *entry, const char *name,
                             const char *tensor, int64_t width)
{
    if (!entry)
        return nw_fail(NW_BAD_INPUT,
                       "%s has no statistics %s, for tensor %s; use a file made from this model", path, name,
                       tensor);
    if (entry->width != width)
        return nw_fail(NW_BAD_INPUT,
                       "%s: %s has width %lld, but tensor %s has %lld inputs; use a file made from this "
                       "model",
                       path, name, (long long)entry->width, tensor, (long long)width);
    for (int64_t j = 0; j < width; j++)
        if (!(entry->squares[j] >= 0 && entry->squares[j] <= FLT_MAX))
            return nw_fail(NW_BAD_INPUT,
                           "%s: %s, for tensor %s, holds a value that is negative or not finite; make "
                           "the statistics again",
                           path, name, tensor);
    return NW_OK;
}

/* Ours keep these in a key. llama-imatrix has them, under --process-output, by the name of the head's tensor.
 * They have no width if the file has none. */
static nw_imatrix_entry head_entry(const nw_imatrix *imatrix, const nw_model *model)
{
    const nw_imatrix_entry *entry = nw_imatrix_find(imatrix, nw_gguf_name(&model->outer[NW_HEAD], -1).text);
    if (!entry && nw_head_is_embedding(model))
        entry = nw_imatrix_find(imatrix, nw_gguf_name(&model->outer[NW_EMBEDDING], -1).text);
    return entry ? *entry
                 : (nw_imatrix_entry){.width = imatrix->head_width, .squares = imatrix->head_squares};
}

static nw_status check_head(const char *path, const nw_model *model, const nw_imatrix *imatrix,
                            uint64_t *fingerprint)
{
    const nw_imatrix_entry entry = head_entry(imatrix, model);
    if (entry.width == 0) {
        nw_warn("%s has no statistics for the head, so all its inputs count alike; nowag stats saves them, "
                "and so "
                "does llama-imatrix --process-output",
                path);
        return NW_OK;
    }
    NW_TRY(check_entry(path, &entry, "output.weight", model->outer[NW_HEAD].name, model->config.hidden));
    *fingerprint = nw_hash(entry.squares, (size_t)entry.width * sizeof *entry.squares, *fingerprint);
    return NW_OK;
}

void nw_saved_head_squares(const nw_imatrix *imatrix, const nw_model *model, double *squares)
{
    const nw_imatrix_entry entry = head_entry(imatrix, model);
    for (int64_t j = 0; j < model->config.hidden; j++)
        squares[j] = entry.width ? entry.squares[j] : 1;
}

static const nw_imatrix_entry *router_entry(const nw_imatrix *imatrix, int64_t block)
{
    return nw_imatrix_find(imatrix, name_of("ffn_gate_inp", block).text);
}

static nw_status check_experts(const char *path, const nw_imatrix *imatrix, int64_t block,
                               const nw_imatrix_entry *entry, int64_t experts, uint64_t *fingerprint)
{
    bool sound = entry->experts == 0 || entry->experts == experts;
    for (int64_t expert = 0; expert < entry->experts; expert++)
        sound &= entry->expert_tokens[expert] >= 0 && entry->expert_tokens[expert] < 0x1p62F;
    if (!sound)
        return nw_fail(NW_BAD_INPUT,
                       "%s: %s does not hold a count of tokens for each of %lld experts; use a file made "
                       "from this model",
                       path, entry->name, (long long)experts);
    if (entry->experts)
        *fingerprint = nw_hash(entry->expert_tokens, (size_t)entry->experts * sizeof(float), *fingerprint);
    const nw_imatrix_entry *router = router_entry(imatrix, block);
    return router ? check_entry(path, router, router->name, "the router", router->width) : NW_OK;
}

/* A close relative's statistics can serve, so this is no refusal. */
static nw_status warn_of_other_model(const char *path, const nw_imatrix *imatrix, const nw_model *model)
{
    uint64_t own = imatrix->model;
    NW_TRY(own && model->source ? nw_source_fingerprint(model->source, &own) : NW_OK);
    if (own != imatrix->model)
        nw_warn("%s holds the statistics of another model than %s, whose weights or config differ", path,
                model->path);
    return NW_OK;
}

nw_status nw_load_statistics(const char *path, const nw_recipe *recipe, nw_imatrix *imatrix,
                             uint64_t *fingerprint)
{
    NW_TRY(nw_imatrix_read(path, imatrix));
    for (int64_t block = 0; block < recipe->model->config.blocks; block++)
        NW_TRY(join_latent_heads(imatrix, &recipe->model->config, block));
    *fingerprint = 0;
    for (int64_t block = 0; block < recipe->model->config.blocks; block++)
        for (int matrix = 0; matrix < recipe->model->blocks[block].matrix_count; matrix++) {
            const nw_slot *slot = &recipe->model->blocks[block].slots[matrix];
            const int64_t stacked = slot->expert ? recipe->model->config.mixture.routed : 1;
            nw_tensor_name name = nw_gguf_name(slot, block);
            const nw_imatrix_entry *entry = entry_of(imatrix, slot, block);
            if (!entry && recipe->blocks[block][matrix].settings.method == NW_METHOD_DENSE)
                continue;
            if (entry && slot->expert > 1)
                continue;
            NW_TRY(check_entry(path, entry, name.text, slot->name, stacked * slot->layout.columns));
            *fingerprint =
                nw_hash(entry->squares, (size_t)entry->width * sizeof *entry->squares, *fingerprint);
            NW_TRY(slot->expert ? check_experts(path, imatrix, block, entry, stacked, fingerprint) : NW_OK);
        }
    NW_TRY(nw_recipe_compresses(recipe, NW_HEAD) ? check_head(path, recipe->model, imatrix, fingerprint)
                                                 : NW_OK);
    return warn_of_other_model(path, imatrix, recipe->model);
}

int64_t nw_saved_squares(const nw_imatrix *imatrix, const nw_slot *matrix, int64_t block, double *squares)
{
    const nw_imatrix_entry *entry = entry_of(imatrix, matrix, block);
    const int64_t columns = matrix->layout.columns, expert = matrix->expert ? matrix->expert - 1 : 0;
    for (int64_t j = 0; j < columns; j++)
        squares[j] = entry ? entry->squares[expert * columns + j] : 1;
    if (entry && entry->experts > expert)
        return (int64_t)entry->expert_tokens[expert];
    return entry && !matrix->expert && imatrix->window_length && entry->tokens < 0x1p62
               ? (int64_t)entry->tokens
               : -1;
}

void nw_saved_layer_squares(const nw_imatrix *imatrix, const nw_block_shape *shape, double *means)
{
    const nw_slot *gate = &shape->slots[shape->non_expert_matrices];
    const int64_t hidden = gate->layout.columns;
    const nw_imatrix_entry *entry = router_entry(imatrix, shape->index);
    if (!entry || entry->width != hidden)
        entry = entry_of(imatrix, gate, shape->index);
    double tokens = entry && !entry->experts ? entry->tokens : 0;
    for (int64_t expert = 0; entry && expert < entry->experts; expert++)
        tokens += entry->expert_tokens[expert];
    for (int64_t j = 0; j < hidden; j++)
        means[j] = tokens > 0 ? 0 : 1;
    for (int64_t at = 0; tokens > 0 && at < entry->width; at++)
        means[at % hidden] += entry->squares[at] / tokens;
}
