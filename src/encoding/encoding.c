/* The table of encodings, and arithmetic on what a row says. */
#include "encoding/encoding.h"

#include "base/numbers.h"

extern const nw_encoding_row nw_dense_encoding, nw_sparse_encoding, nw_vq_encoding, nw_gguf_encoding,
    nw_integer_encoding, nw_fp8_encoding, nw_block_fp8_encoding, nw_mxfp4_encoding, nw_nvfp4_encoding,
    nw_affine_encoding, nw_tiled_gguf_encoding, nw_scheme_encoding, nw_foreign_gguf_encoding;

const nw_encoding_row *const nw_encodings[NW_ENCODINGS] = {
    [NW_DENSE] = &nw_dense_encoding,
    [NW_SPARSE] = &nw_sparse_encoding,
    [NW_VQ] = &nw_vq_encoding,
    [NW_GGUF] = &nw_gguf_encoding,
    [NW_INTEGER] = &nw_integer_encoding,
    [NW_FP8] = &nw_fp8_encoding,
    [NW_BLOCK_FP8] = &nw_block_fp8_encoding,
    [NW_MXFP4] = &nw_mxfp4_encoding,
    [NW_NVFP4] = &nw_nvfp4_encoding,
    [NW_AFFINE] = &nw_affine_encoding,
    [NW_TILED_GGUF] = &nw_tiled_gguf_encoding,
    [NW_SCHEME] = &nw_scheme_encoding,
    [NW_FOREIGN_GGUF] = &nw_foreign_gguf_encoding,
};

const char *nw_encoding_name(nw_encoding encoding)
{
    return nw_encodings[encoding]->name;
}

bool nw_encoding_find(const char *name, nw_encoding *encoding)
{
    for (nw_encoding known = 0; known < NW_ENCODINGS; known++)
        if (nw_encodings[known]->format_version > 0 && strcmp(name, nw_encodings[known]->name) == 0) {
            *encoding = known;
            return true;
        }
    return false;
}

int64_t nw_layout_bytes(const nw_layout *layout)
{
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    int64_t bytes = 0;
    for (int i = 0, count = nw_layout_arrays(layout, arrays); i < count; i++)
        bytes += nw_array_stored_bytes(&arrays[i]);
    return bytes;
}

bool nw_layout_has_even_rows(const nw_layout *layout)
{
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_layout_arrays(layout, arrays); i < count; i++)
        if (arrays[i].split == NW_RAGGED_ROWS)
            return false;
    return true;
}

int nw_layout_key_count(const nw_layout *layout)
{
    int count = 0;
    while (count < NW_MAX_LAYOUT_KEYS && nw_encoding_of(layout)->keys[count].name)
        count++;
    return count;
}

int64_t nw_layout_get(const nw_layout *layout, const nw_layout_key *key)
{
    const void *field = (const char *)layout + key->field;
    return key->size == sizeof(int32_t) ? *(const int32_t *)field : *(const int64_t *)field;
}

void nw_layout_set(nw_layout *layout, const nw_layout_key *key, int64_t value)
{
    void *field = (char *)layout + key->field;
    if (key->size == sizeof(int32_t))
        *(int32_t *)field = (int32_t)value;
    else
        *(int64_t *)field = value;
}

static int64_t element_bytes(int type)
{
    return type == NW_BYTES ? 1 : nw_dtype_bytes((nw_dtype)type);
}

int64_t nw_array_elements(const nw_tensor_array *array)
{
    return array->rows * nw_max(array->columns, 1);
}

int nw_array_memory_type(const nw_tensor_array *array)
{
    return array->widened ? NW_F32 : array->type;
}

int64_t nw_array_memory_bytes(const nw_tensor_array *array)
{
    return nw_array_elements(array) * element_bytes(nw_array_memory_type(array));
}

int64_t nw_array_stored_bytes(const nw_tensor_array *array)
{
    return array->name ? nw_array_elements(array) * element_bytes(array->type) : 0;
}

void *nw_array_data(const nw_tensor *tensor, const nw_tensor_array *array)
{
    void *data;
    memcpy(&data, (const char *)tensor + array->field, sizeof data);
    return data;
}

int64_t nw_array_row_offset(const nw_tensor *tensor, const nw_tensor_array *array, int64_t row)
{
    if (array->split == NW_RAGGED_ROWS)
        return tensor->row_starts[row] * element_bytes(nw_array_memory_type(array));
    return nw_array_memory_bytes(array) / tensor->layout.rows * row;
}
