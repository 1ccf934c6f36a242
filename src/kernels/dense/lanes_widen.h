/* Widening part of a row of weights, on a tier's primitives. It gives the bits of nw_tensor_widen_rows, and
 * relies on NW_TENSOR_SLACK to read whole vectors. */
#pragma once

#include "kernels/dense/lanes.h"

SPECIALIZED vector load_stored(nw_dtype dtype, const void *values, int64_t at)
{
    if (dtype == NW_F32)
        return load((const float *)values + at);
    const uint16_t *halves = (const uint16_t *)values + at;
    return dtype == NW_BF16 ? load_bf16(halves) : load_f16(halves);
}

static inline float *segment_at(nw_segment segment, uint64_t i)
{
    return segment.out + i % NW_PANEL + (int64_t)(i / NW_PANEL) * segment.run_stride;
}

SPECIALIZED void widen_dense(nw_dtype dtype, const nw_tensor *tensor, nw_segment segment)
{
    const void *values = tensor->values;
    int64_t start = segment.row * tensor->layout.columns + segment.first;
    for (int64_t i = 0; i < segment.count; i += LANES)
        store(segment_at(segment, i), load_stored(dtype, values, start + i));
}

SPECIALIZED void widen_sparse(nw_dtype dtype, const nw_tensor *tensor, nw_segment segment)
{
    const void *values = tensor->values;
    const uint8_t *mask = tensor->mask + segment.row * nw_mask_row_bytes(&tensor->layout) + segment.first / 8;
    int64_t cursor = *segment.cursor;
    for (int64_t i = 0; i < segment.count; i += LANES) {
        unsigned bits = (mask[i >> 3] | (unsigned)mask[(i >> 3) + 1] << 8) >> (i & 7);
        bits &= (1U << nw_min(LANES, segment.count - i)) - 1;
        store(segment_at(segment, i), spread(load_stored(dtype, values, cursor), bits));
        cursor += __builtin_popcount(bits);
    }
    *segment.cursor = cursor;
}

static inline void widen_vq(const nw_tensor *tensor, nw_segment segment)
{
    int dim = tensor->layout.dim, index_bits = tensor->layout.index_bits;
    const uint8_t *indices = tensor->indices + segment.row * nw_index_row_bytes(&tensor->layout);
    const float *codebook = tensor->codebook, *column_scales = tensor->column_scales + segment.first;
    float centroids[NW_MAX_SEGMENT + 3 * NW_MAX_DIM];
    int64_t skipped = segment.first % dim, position = segment.first / dim;
    for (int64_t at = 0; at < skipped + segment.count; at += dim, position++) {
        const float *centroid = codebook + (int64_t)nw_index_at(indices, position, index_bits) * dim;
        if (dim <= LANES)
            store(centroids + at, load_few(centroid, dim));
        else
            memcpy(centroids + at, centroid, (size_t)dim * sizeof *centroid);
    }
    vector row_scale = splat(tensor->row_scales[segment.row]);
    for (int64_t i = 0, left = segment.count; left > 0; i += LANES, left -= LANES)
        store(segment_at(segment, i),
              row_scale * (load_up_to(centroids + skipped + i, left) * load_up_to(column_scales + i, left)));
}

SPECIALIZED void widen_values(nw_dtype dtype, const nw_tensor *tensor, nw_segment segment)
{
    if (tensor->layout.encoding == NW_SPARSE)
        widen_sparse(dtype, tensor, segment);
    else
        widen_dense(dtype, tensor, segment);
}

static void widen(const nw_tensor *tensor, const nw_segment *segment)
{
    if (tensor->layout.encoding == NW_VQ)
        widen_vq(tensor, *segment);
    else if (tensor->layout.dtype == NW_BF16)
        widen_values(NW_BF16, tensor, *segment);
    else if (tensor->layout.dtype == NW_F16)
        widen_values(NW_F16, tensor, *segment);
    else
        widen_values(NW_F32, tensor, *segment);
}

/* Without branches, for the compiler to vectorize. Unlike nw_to_bf16, it lets a value overflow. */
static void narrow(int64_t count, const float *values, uint16_t *halves)
{
    for (int64_t i = 0; i < count; i++) {
        uint32_t bits;
        memcpy(&bits, values + i, sizeof bits);
        uint32_t rounded = bits + 0x7FFF + (bits >> 16 & 1);
        halves[i] = (uint16_t)((isnan(values[i]) ? bits | 0x400000 : rounded) >> 16);
    }
}
