#include "commands/compress/saved_statistics.h"

#include <float.h>

#include "base/hash.h"
#include "base/log.h"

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

nw_status nw_load_statistics(const char *path, const nw_recipe *recipe, nw_imatrix *imatrix,
                             uint64_t *fingerprint)
{
    NW_TRY(nw_imatrix_read(path, imatrix));
    *fingerprint = 0;
    for (int64_t block = 0; block < recipe->model->config.blocks; block++)
        for (int matrix = 0; matrix < recipe->model->blocks[block].matrix_count; matrix++) {
            const nw_slot *slot = &recipe->model->blocks[block].slots[matrix];
            nw_tensor_name name = nw_gguf_name(slot, block);
            const nw_imatrix_entry *entry = nw_imatrix_find(imatrix, name.text);
            if (!entry && recipe->blocks[block][matrix].settings.method == NW_METHOD_DENSE)
                continue;
            NW_TRY(check_entry(path, entry, name.text, slot->name, slot->layout.columns));
            *fingerprint =
                nw_hash(entry->squares, (size_t)entry->width * sizeof *entry->squares, *fingerprint);
        }
    return nw_recipe_compresses(recipe, NW_HEAD) ? check_head(path, recipe->model, imatrix, fingerprint)
                                                 : NW_OK;
}

void nw_saved_squares(const nw_imatrix *imatrix, const nw_slot *matrix, int64_t block, double *squares)
{
    const nw_imatrix_entry *entry = nw_imatrix_find(imatrix, nw_gguf_name(matrix, block).text);
    for (int64_t j = 0; j < matrix->layout.columns; j++)
        squares[j] = entry ? entry->squares[j] : 1;
}
