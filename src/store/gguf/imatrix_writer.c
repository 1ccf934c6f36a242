/* Writing an importance matrix as GGUF. */
#include <string.h>

#include "base/file.h"
#include "base/numbers.h"
#include "store/gguf/gguf.h"
#include "store/gguf/imatrix.h"

/* After a failure, further puts do nothing. */
typedef struct {
    nw_durable file;
    nw_status status;
} writer;

static void put(writer *out, const void *bytes, size_t size)
{
    if (out->status == NW_OK)
        out->status = nw_durable_append(&out->file, bytes, (int64_t)size);
}

static void put_number(writer *out, size_t size, int64_t number)
{
    put(out, &number, size);
}

static void put_string(writer *out, const char *text, const char *suffix)
{
    put_number(out, 8, (int64_t)(strlen(text) + strlen(suffix)));
    put(out, text, strlen(text));
    put(out, suffix, strlen(suffix));
}

static void put_key(writer *out, const char *key, int type)
{
    put_string(out, key, "");
    put_number(out, 4, type);
}

static void put_padding(writer *out)
{
    static const char zeros[NW_GGUF_ALIGNMENT];
    put(out, zeros, (size_t)(nw_round_up(out->file.size, NW_GGUF_ALIGNMENT) - out->file.size));
}

static void put_tensor_header(writer *out, const char *name, const char *suffix, int64_t width,
                              int64_t *offset)
{
    put_string(out, name, suffix);
    put_number(out, 4, 2);
    put_number(out, 8, width);
    put_number(out, 8, 1);
    put_number(out, 4, NW_GGUF_TENSOR_F32);
    put_number(out, 8, *offset);
    *offset += nw_round_up(width * (int64_t)sizeof(float), NW_GGUF_ALIGNMENT);
}

static void put_keys(writer *out, const nw_imatrix *imatrix, const char *const *datasets,
                     int64_t dataset_count)
{
    put_number(out, 8, 4);
    put_key(out, NW_GGUF_TYPE_KEY, NW_GGUF_STRING);
    put_string(out, NW_GGUF_IMATRIX, "");
    put_key(out, NW_GGUF_DATASETS_KEY, NW_GGUF_ARRAY);
    put_number(out, 4, NW_GGUF_STRING);
    put_number(out, 8, dataset_count);
    for (int64_t i = 0; i < dataset_count; i++)
        put_string(out, datasets[i], "");
    put_key(out, NW_GGUF_WINDOWS_KEY, NW_GGUF_UINT32);
    put_number(out, 4, imatrix->windows);
    put_key(out, NW_GGUF_LENGTH_KEY, NW_GGUF_UINT32);
    put_number(out, 4, imatrix->window_length);
}

nw_status nw_imatrix_write(const char *path, const nw_imatrix *imatrix, const char *const *datasets,
                           int64_t dataset_count)
{
    writer out;
    out.status = nw_durable_create(&out.file, path);
    put_number(&out, 4, NW_GGUF_MAGIC);
    put_number(&out, 4, NW_GGUF_VERSION);
    put_number(&out, 8, 2 * imatrix->count);
    put_keys(&out, imatrix, datasets, dataset_count);
    int64_t offset = 0;
    for (int64_t i = 0; i < imatrix->count; i++) {
        const nw_imatrix_entry *entry = &imatrix->entries[i];
        put_tensor_header(&out, entry->name, NW_GGUF_SQUARES, entry->width, &offset);
        put_tensor_header(&out, entry->name, NW_GGUF_COUNTS, 1, &offset);
    }
    put_padding(&out);
    for (int64_t i = 0; i < imatrix->count; i++) {
        const nw_imatrix_entry *entry = &imatrix->entries[i];
        const float tokens = (float)entry->tokens;
        put(&out, entry->squares, (size_t)entry->width * sizeof(float));
        put_padding(&out);
        put(&out, &tokens, sizeof tokens);
        put_padding(&out);
    }
    return nw_durable_close(&out.file, out.status);
}
