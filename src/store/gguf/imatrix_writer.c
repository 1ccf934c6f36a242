/* Writing an importance matrix as GGUF. */
#include <stdio.h>

#include "store/bounds.h"
#include "store/gguf/imatrix.h"
#include "store/gguf/writer.h"

static void put_keys(nw_gguf_header *header, const nw_imatrix *imatrix, const char *const *datasets,
                     int64_t dataset_count)
{
    nw_gguf_put_text(header, NW_GGUF_TYPE_KEY, nw_text_of(NW_GGUF_IMATRIX));
    nw_gguf_put_texts(header, NW_GGUF_DATASETS_KEY, dataset_count);
    for (int64_t i = 0; i < dataset_count; i++)
        nw_gguf_add_text(header, nw_text_of(datasets[i]));
    nw_gguf_put_integer(header, NW_GGUF_WINDOWS_KEY, NW_GGUF_UINT32, imatrix->windows);
    nw_gguf_put_integer(header, NW_GGUF_LENGTH_KEY, NW_GGUF_UINT32, imatrix->window_length);
    nw_gguf_put_integer(header, NW_GGUF_MODEL_KEY, NW_GGUF_UINT64, (int64_t)imatrix->model);
    if (imatrix->head_squares)
        nw_gguf_put_numbers(header, NW_GGUF_HEAD_KEY, NW_GGUF_FLOAT32, imatrix->head_squares,
                            imatrix->head_width);
}

static void list_floats(nw_gguf_header *header, const char *stem, const char *suffix, int64_t count,
                        int64_t rows)
{
    char name[NW_MAX_NAME_BYTES + sizeof NW_GGUF_SQUARES];
    (void)snprintf(name, sizeof name, "%s%s", stem, suffix);
    nw_gguf_list_tensor(
        header, name,
        &(nw_gguf_shape){NW_GGUF_TENSOR_F32, 2, {count, rows}, rows * count * (int64_t)sizeof(float)});
}

static nw_status write_floats(nw_durable *file, const float *values, int64_t count)
{
    NW_TRY(nw_durable_append(file, values, count * (int64_t)sizeof *values));
    return nw_gguf_pad(file);
}

static nw_status write_all(const nw_gguf_header *header, const nw_imatrix *imatrix, nw_durable *file)
{
    NW_TRY(nw_gguf_write_header(header, file));
    for (int64_t i = 0; i < imatrix->count; i++) {
        const nw_imatrix_entry *entry = &imatrix->entries[i];
        const float tokens = (float)entry->tokens;
        NW_TRY(write_floats(file, entry->squares, entry->width));
        NW_TRY(entry->experts ? write_floats(file, entry->expert_tokens, entry->experts)
                              : write_floats(file, &tokens, 1));
    }
    return NW_OK;
}

nw_status nw_imatrix_write(const char *path, const nw_imatrix *imatrix, const char *const *datasets,
                           int64_t dataset_count)
{
    nw_gguf_header header = {0};
    put_keys(&header, imatrix, datasets, dataset_count);
    for (int64_t i = 0; i < imatrix->count; i++) {
        const nw_imatrix_entry *entry = &imatrix->entries[i];
        const int64_t rows = entry->experts ? entry->experts : 1;
        list_floats(&header, entry->name, NW_GGUF_SQUARES, entry->width / rows, rows);
        list_floats(&header, entry->name, NW_GGUF_COUNTS, 1, rows);
    }
    nw_durable file;
    nw_status status = nw_durable_create(&file, path);
    if (status == NW_OK)
        status = write_all(&header, imatrix, &file);
    nw_gguf_header_free(&header);
    return nw_durable_close(&file, status);
}
