#include "commands/compress/saved_statistics.h"

#include <float.h>
#include <stdio.h>

#include "base/hash.h"

nw_imatrix_name nw_imatrix_name_of(const nw_config *config, int64_t block, nw_matrix matrix)
{
    nw_imatrix_name name;
    (void)snprintf(name.text, sizeof name.text, "blk.%lld.%s.weight", (long long)block,
                   nw_matrix_gguf_name(config, matrix));
    return name;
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

nw_status nw_load_statistics(const nw_job *job, const nw_outline *outline, nw_imatrix *imatrix,
                             uint64_t *fingerprint)
{
    NW_TRY(nw_imatrix_read(job->stats, imatrix));
    *fingerprint = 0;
    for (int64_t block = 0; block < outline->config.blocks; block++)
        for (nw_matrix matrix = 0; matrix < NW_MATRICES; matrix++) {
            const nw_layout *layout = &outline->blocks[block].layouts[matrix];
            const char *tensor = outline->blocks[block].names[matrix];
            nw_imatrix_name name = nw_imatrix_name_of(&outline->config, block, matrix);
            const nw_imatrix_entry *entry = layout->rows ? nw_imatrix_find(imatrix, name.text) : NULL;
            if (!layout->rows || (!entry && nw_matrix_settings(job, tensor)->method == NW_METHOD_DENSE))
                continue;
            NW_TRY(check_entry(job->stats, entry, name.text, tensor, layout->columns));
            *fingerprint =
                nw_hash(entry->squares, (size_t)entry->width * sizeof *entry->squares, *fingerprint);
        }
    return NW_OK;
}

void nw_saved_squares(const nw_imatrix *imatrix, const nw_outline *outline, int64_t block, nw_matrix matrix,
                      double *squares)
{
    const nw_imatrix_entry *entry =
        nw_imatrix_find(imatrix, nw_imatrix_name_of(&outline->config, block, matrix).text);
    for (int64_t j = 0; j < outline->blocks[block].layouts[matrix].columns; j++)
        squares[j] = entry ? entry->squares[j] : 1;
}
