/* A folder whose matrices are quantized already. A source shows each as one entry, which describes the f32
 * matrix that it stands for, and shows neither its scales nor the config's quantization_config. So a model
 * has the same fingerprint and the same store whether its matrices travel packed or not.
 *
 * A kind of quantization is a row of src/encoding, and a row in quantized.c that finds its arrays. All calls
 * are local. */
#pragma once

#include "base/memory.h"
#include "store/entry.h"

/* Where one array of a quantized matrix lies. */
typedef struct {
    int64_t file, offset;
    int32_t type;         /* there: an nw_dtype, or NW_BYTES */
    int32_t rows_sharing; /* how many consecutive rows of the matrix share one row of it */
} nw_array_place;

struct nw_packing {
    nw_layout layout;                       /* without the dtype, which is the model's */
    nw_array_place places[NW_TENSOR_PARTS]; /* in the order of the encoding's arrays */
};

/* If the folder's config calls for a quantization that we read, gives its matrices among the sorted `entries`
 * their `packing`, which comes from `pool`, and drops the entries of their scales. */
nw_status nw_quantized_attach(const char *folder, nw_entries *entries, nw_pool *pool);

/* The encoding, and its keys, that the text of a config.json gives the blocks' matrices. NW_DENSE if it calls
 * for no quantization that we read. */
nw_status nw_quantized_layout(const char *config, int64_t size, const char *folder, nw_layout *layout);

/* Replaces the text of a config.json, which is for free(), if it calls for such a quantization. */
nw_status nw_quantized_clear_config(char **bytes, int64_t *size);

/* Reads bytes of one of the folder's weight files. */
typedef struct {
    nw_status (*read)(void *context, int64_t file, int64_t offset, int64_t size, void *bytes);
    void *context;
} nw_file_reader;

/* Fills `rows`, which has the packing's layout but for its height, from row `first` on. Nothing is checked.
 */
nw_status nw_quantized_read_rows(const nw_packing *packing, nw_file_reader reader, int64_t first,
                                 nw_tensor *rows);

/* Some bytes of the f32 matrix, which may begin and end within an element. Nothing is checked. */
nw_status nw_quantized_read_bytes(const nw_packing *packing, nw_file_reader reader, int64_t offset,
                                  int64_t size, uint8_t *bytes);
