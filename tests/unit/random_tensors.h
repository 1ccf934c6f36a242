/* Seeded values and tensors of every encoding, for tests and benchmarks. They abort without memory. */
#pragma once

#include <stdlib.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "encoding/encoding.h"

/* Uniform within `spread` of zero. */
static inline float random_value(uint64_t seed, int64_t position, double spread)
{
    return (float)(spread * (2 * nw_random_unit(seed, (uint64_t)position) - 1));
}

static inline float *random_values(nw_pool *pool, int64_t count, uint64_t seed, double spread)
{
    float *values = NW_NEW(pool, float, count);
    if (!values)
        abort();
    for (int64_t i = 0; i < count; i++)
        values[i] = random_value(seed, i, spread);
    return values;
}

static inline void fill_vq(nw_tensor *tensor, uint64_t seed, double spread)
{
    const nw_layout *layout = &tensor->layout;
    for (int64_t i = 0; i < layout->centroids * layout->dim; i++)
        tensor->codebook[i] = random_value(seed, i, spread);
    for (int64_t i = 0; i < layout->columns; i++)
        tensor->column_scales[i] = 1 + random_value(seed + 1, i, 0.5);
    for (int64_t i = 0; i < layout->rows; i++)
        tensor->row_scales[i] = 1 + random_value(seed + 2, i, 0.5);
    for (int64_t i = 0; i < layout->rows * nw_index_row_bytes(layout); i++)
        tensor->indices[i] = (uint8_t)nw_random(seed + 3, (uint64_t)i);
}

/* Any bytes are a block, once its f16 numbers are finite. They are set to give weights of about `spread`. */
static inline void fill_blocks(nw_tensor *tensor, uint64_t seed, double spread)
{
    const nw_gguf_type_row *type = &nw_gguf_types[tensor->layout.type];
    const int64_t bytes = tensor->layout.rows * nw_gguf_row_bytes(&tensor->layout);
    for (int64_t i = 0; i < bytes; i++)
        tensor->codes[i] = (uint8_t)nw_random(seed, (uint64_t)i);
    for (int64_t at = 0; at < bytes; at += type->bytes)
        for (int field = 0; field < 1 + (type->format.most_min > 0); field++) {
            uint16_t half =
                nw_to_f16(random_value(seed + 1, at + field, spread * 65504 / nw_block_reach(&type->format)));
            memcpy(tensor->codes + at + type->fields[field].start / 8, &half, sizeof half);
        }
}

/* For MXFP4, NVFP4, affine integers and schemes of whole codes. Any bytes are codes, but scales are kept in
 * range. */
static inline void fill_source(nw_tensor *tensor, uint64_t seed, double spread)
{
    const nw_layout *layout = &tensor->layout;
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int part = 0, parts = nw_layout_arrays(layout, arrays); part < parts; part++) {
        uint8_t *data = nw_array_data(tensor, &arrays[part]);
        for (int64_t i = 0; i < nw_array_elements(&arrays[part]); i++) {
            const uint8_t byte = (uint8_t)nw_random(seed + (uint64_t)part, (uint64_t)i);
            const float scale = random_value(seed, i, spread / 256);
            const nw_dtype type = (nw_dtype)arrays[part].type;
            if (arrays[part].type != NW_BYTES)
                nw_narrow(type, &scale, 1, data + i * nw_dtype_bytes(type));
            else if (layout->encoding == NW_MXFP4 && i % 17 == 0)
                data[i] = (uint8_t)(120 + byte % 6);
            else if (layout->encoding == NW_FOREIGN_GGUF)
                data[i] = byte & 0xBF; /* so that any two bytes are a finite f16 */
            else
                data[i] = layout->encoding == NW_NVFP4 && part == 1 ? byte % 100 : byte;
        }
    }
}

/* `layout` needs no `kept`, and under VQ only `dim` and `index_bits`. A sparse tensor keeps about half. */
static inline nw_tensor random_tensor(nw_layout layout, uint64_t seed, float mean, double spread)
{
    int64_t count = layout.rows * layout.columns;
    for (int64_t i = 0; layout.encoding == NW_SPARSE && i < count; i++)
        layout.kept += (int64_t)(nw_random(~seed, (uint64_t)i) & 1);
    layout.centroids = layout.encoding == NW_VQ ? 1 << layout.index_bits : 0;
    nw_tensor tensor;
    if (nw_tensor_alloc(&tensor, &layout) != NW_OK)
        abort();
    if (layout.encoding == NW_VQ) {
        fill_vq(&tensor, seed, spread);
        return tensor;
    }
    if (nw_has_gguf_type(&layout)) {
        fill_blocks(&tensor, seed, spread);
        return tensor;
    }
    if (layout.encoding == NW_FP8 || layout.encoding == NW_BLOCK_FP8) {
        for (int64_t i = 0; i < count; i++) {
            const uint64_t bits = nw_random(~seed, (uint64_t)i);
            tensor.codes[i] = (uint8_t)(bits % 127 | (bits >> 32 & 128));
        }
        for (int64_t i = 0; i < layout.rows * nw_ceil_div(layout.columns, layout.group); i++)
            ((float *)tensor.values)[i] = random_value(seed, i, spread / 448);
        return tensor;
    }
    if (nw_is_quantized_source(&layout) || layout.encoding == NW_SCHEME ||
        layout.encoding == NW_FOREIGN_GGUF) {
        fill_source(&tensor, seed, spread);
        return tensor;
    }
    if (layout.encoding == NW_INTEGER) {
        for (int64_t i = 0; i < layout.rows * nw_integer_row_bytes(&layout); i++)
            tensor.codes[i] = (uint8_t)nw_random(~seed, (uint64_t)i);
        count /= layout.group;
        spread /= 1 << (layout.bits - 1);
    }
    if (layout.encoding == NW_SPARSE) {
        for (int64_t row = 0, i = 0; row < layout.rows; row++) {
            uint8_t *mask = tensor.mask + row * nw_mask_row_bytes(&layout);
            for (int64_t column = 0; column < layout.columns; column++, i++)
                mask[column / 8] |= (uint8_t)((nw_random(~seed, (uint64_t)i) & 1) << column % 8);
        }
        nw_tensor_count_rows(&tensor);
        count = layout.kept;
    }
    for (int64_t i = 0; i < count; i++) {
        float value = mean + random_value(seed, i, spread);
        nw_narrow(layout.dtype, &value, 1, (char *)tensor.values + i * nw_dtype_bytes(layout.dtype));
    }
    return tensor;
}
