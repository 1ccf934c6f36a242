/* What is done alike for every encoding, from its list of arrays. */
#include "encoding/tensor.h"

#include "base/memory.h"
#include "encoding/encoding.h"

int nw_tensor_parts(const nw_tensor *tensor, nw_span parts[NW_TENSOR_PARTS])
{
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    int count = nw_layout_arrays(&tensor->layout, arrays);
    for (int i = 0; i < count; i++)
        parts[i] = (nw_span){nw_array_data(tensor, &arrays[i]), nw_array_memory_bytes(&arrays[i])};
    return count;
}

int64_t nw_layout_memory_bytes(const nw_layout *layout)
{
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    int64_t bytes = 0;
    for (int i = 0, count = nw_layout_arrays(layout, arrays); i < count; i++)
        bytes += nw_array_memory_bytes(&arrays[i]);
    return bytes;
}

nw_status nw_tensor_alloc(nw_tensor *tensor, const nw_layout *layout)
{
    *tensor = (nw_tensor){.layout = *layout};
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_layout_arrays(layout, arrays); i < count; i++) {
        void *data = nw_alloc(nw_array_memory_bytes(&arrays[i]) + NW_TENSOR_SLACK, 1);
        if (!data) {
            nw_tensor_free(tensor);
            return NW_FAILED;
        }
        memcpy((char *)tensor + arrays[i].field, &data, sizeof data);
    }
    return NW_OK;
}

void nw_tensor_free(nw_tensor *tensor)
{
    nw_span parts[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_tensor_parts(tensor, parts); i < count; i++)
        nw_free(parts[i].bytes);
    *tensor = (nw_tensor){0};
}

nw_status nw_tensor_copy(nw_tensor *copy, const nw_tensor *tensor)
{
    NW_TRY(nw_tensor_alloc(copy, &tensor->layout));
    nw_span from[NW_TENSOR_PARTS] = {{0}}, to[NW_TENSOR_PARTS] = {{0}};
    nw_tensor_parts(tensor, from);
    nw_tensor_parts(copy, to);
    for (int part = 0; part < NW_TENSOR_PARTS; part++)
        if (from[part].bytes && to[part].bytes)
            nw_copy_threaded(to[part].bytes, from[part].bytes, from[part].size);
    return NW_OK;
}

bool nw_is_quantized_source(const nw_layout *layout)
{
    return nw_encoding_of(layout)->is_source;
}

nw_layout nw_layout_widened(const nw_layout *layout)
{
    if (!nw_is_quantized_source(layout))
        return *layout;
    return (nw_layout){.dtype = NW_F32, .rows = layout->rows, .columns = layout->columns};
}

nw_layout nw_layout_as_kept(const nw_layout *layout)
{
    return nw_encoding_of(layout)->format_version > 0 ? *layout : nw_layout_widened(layout);
}

nw_status nw_tensor_copy_as_kept(nw_tensor *copy, const nw_tensor *tensor)
{
    const nw_layout layout = nw_layout_as_kept(&tensor->layout);
    if (layout.encoding == tensor->layout.encoding)
        return nw_tensor_copy(copy, tensor);
    NW_TRY(nw_tensor_alloc(copy, &layout));
#pragma omp parallel for schedule(static)
    for (int64_t row = 0; row < layout.rows; row++)
        nw_tensor_widen_rows(tensor, row, 1, (float *)copy->values + row * layout.columns);
    return NW_OK;
}

nw_status nw_tensor_check(nw_tensor *tensor, const char *name)
{
    const nw_encoding_row *encoding = nw_encoding_of(&tensor->layout);
    const char *fault = encoding->check ? encoding->check(tensor) : NULL;
    if (fault)
        return nw_fail(NW_BAD_INPUT, "tensor %s: %s", name, fault);
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_layout_arrays(&tensor->layout, arrays); i < count; i++) {
        int type = nw_array_memory_type(&arrays[i]);
        if (type != NW_BYTES &&
            !nw_all_finite((nw_dtype)type, nw_array_data(tensor, &arrays[i]), nw_array_elements(&arrays[i])))
            return nw_fail(
                NW_BAD_INPUT,
                "tensor %s holds a value that is not finite (NaN or infinite); get a sound copy of "
                "the model",
                name);
    }
    return NW_OK;
}

void nw_tensor_widen_rows(const nw_tensor *tensor, int64_t first, int64_t count, float *out)
{
    const int64_t columns = tensor->layout.columns;
    for (int64_t row = 0; row < count; row++)
        nw_encoding_of(&tensor->layout)->widen(tensor, first + row, 0, columns, out + row * columns);
}

nw_tensor nw_tensor_rows(const nw_tensor *tensor, int64_t first, int64_t count)
{
    nw_tensor rows = *tensor;
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int i = 0, parts = nw_layout_arrays(&tensor->layout, arrays); i < parts; i++) {
        char *data = nw_array_data(tensor, &arrays[i]);
        data += arrays[i].split == NW_EVEN_ROWS ? nw_array_row_offset(tensor, &arrays[i], first) : 0;
        memcpy((char *)&rows + arrays[i].field, &data, sizeof data);
    }
    rows.layout.rows = count;
    return rows;
}
