/* The nw_widen_kernel of each encoding that has one, on a vector tier's primitives. They rely on
 * NW_TENSOR_SLACK to read whole vectors. Short pieces of rows that lie far apart defeat the hardware's
 * prefetcher, so each kernel fetches the piece that is ROWS_AHEAD further down. */
#pragma once

#include "encoding/small_floats.h"
#include "kernels/dense/lanes/common.h"

enum { ROWS_AHEAD = 4 };

static inline float *patch_at(nw_patch patch, int64_t i, uint64_t j)
{
    return patch.out + i * patch.row_stride + j % NW_PANEL + (int64_t)(j / NW_PANEL) * patch.run_stride;
}

SPECIALIZED void prefetch_values(nw_dtype dtype, const void *values, int64_t first, int64_t count)
{
    for (int64_t at = first * nw_dtype_bytes(dtype); at < (first + count) * nw_dtype_bytes(dtype); at += 64)
        __builtin_prefetch((const char *)values + at);
}

SPECIALIZED void widen_dense_as(nw_dtype dtype, const nw_tensor *tensor, nw_patch patch)
{
    const void *values = tensor->values;
    const int64_t stride = tensor->layout.columns;
    for (int64_t i = 0; i < patch.rows; i++) {
        int64_t start = (patch.first_row + i) * stride + patch.first_column;
        if (i + ROWS_AHEAD < patch.rows)
            prefetch_values(dtype, values, start + ROWS_AHEAD * stride, patch.columns);
        for (int64_t j = 0; j < patch.columns; j += LANES)
            store(patch_at(patch, i, j), load_stored(dtype, values, start + j));
    }
}

static void widen_dense(const nw_tensor *tensor, const nw_patch *patch)
{
    FOR_DTYPE(tensor->layout.dtype, widen_dense_as, tensor, *patch);
}

/* Two neighbours move as one float, which halves the transposing. */
static void widen_to_panel(const uint16_t *rows, int64_t stride, float *panel)
{
    enum { COLUMNS_AHEAD = 4 * NW_PANEL };
    for (int64_t top = 0; top < NW_PANEL; top += LANES)
        for (int64_t first = 0; first < NW_PANEL; first += (int64_t)2 * LANES) {
            vector square[LANES];
#pragma GCC unroll 16
            for (int64_t i = 0; i < LANES; i++) {
                const uint16_t *pairs = rows + (top + i) * stride + first;
                memcpy(&square[i], pairs, sizeof *square);
                if (first == 0)
                    __builtin_prefetch(pairs + COLUMNS_AHEAD, 0, 2);
            }
            transpose_lanes(square);
#pragma GCC unroll 16
            for (int64_t j = 0; j < LANES; j++) {
                float *even = panel + (first + 2 * j) * NW_PANEL + top;
                store(even, (vector)((words)square[j] << 16));
                store(even + NW_PANEL, (vector)((words)square[j] & 0xFFFF0000U));
            }
        }
}

/* Where a sparse tensor's values reach a column that is a multiple of 8. */
static int64_t values_before(const nw_tensor *weights, int64_t row, int64_t column)
{
    const uint8_t *mask = weights->mask + row * nw_mask_row_bytes(&weights->layout);
    int64_t count = weights->row_starts[row], at = 0;
    for (uint64_t word; at + 8 <= column / 8; at += 8) {
        memcpy(&word, mask + at, sizeof word);
        count += __builtin_popcountll(word);
    }
    for (; at < column / 8; at++)
        count += __builtin_popcount(mask[at]);
    return count;
}

/* A row's cursor is its place in `values`. */
SPECIALIZED void widen_sparse_as(nw_dtype dtype, const nw_tensor *tensor, nw_patch patch)
{
    const void *values = tensor->values;
    const int64_t stride = nw_mask_row_bytes(&tensor->layout);
    for (int64_t i = 0; !patch.continues && i < patch.rows; i++)
        patch.cursors[i] = values_before(tensor, patch.first_row + i, patch.first_column);
    for (int64_t i = 0; i < patch.rows; i++) {
        const uint8_t *mask = tensor->mask + (patch.first_row + i) * stride + patch.first_column / 8;
        if (i + ROWS_AHEAD < patch.rows) {
            int64_t ahead = patch.cursors[i + ROWS_AHEAD];
            __builtin_prefetch(mask + ROWS_AHEAD * stride);
            prefetch_values(dtype, values, ahead, nw_min(patch.columns * 5 / 8, tensor->layout.kept - ahead));
        }
        int64_t cursor = patch.cursors[i];
        for (int64_t j = 0; j < patch.columns; j += LANES) {
            unsigned bits = (mask[j >> 3] | (unsigned)mask[(j >> 3) + 1] << 8) >> (j & 7);
            bits &= (1U << nw_min(LANES, patch.columns - j)) - 1;
            store(patch_at(patch, i, j), spread(load_stored(dtype, values, cursor), bits));
            cursor += __builtin_popcount(bits);
        }
        patch.cursors[i] = cursor;
    }
}

static void widen_sparse(const nw_tensor *tensor, const nw_patch *patch)
{
    FOR_DTYPE(tensor->layout.dtype, widen_sparse_as, tensor, *patch);
}

static void widen_vq(const nw_tensor *tensor, const nw_patch *given)
{
    const nw_patch patch = *given;
    const int dim = tensor->layout.dim, index_bits = tensor->layout.index_bits;
    const int64_t stride = nw_index_row_bytes(&tensor->layout), skipped = patch.first_column % dim;
    const int64_t first = patch.first_column / dim, last = (patch.first_column + patch.columns) / dim;
    const float *codebook = tensor->codebook, *column_scales = tensor->column_scales + patch.first_column;
    float centroids[NW_MAX_PATCH_COLUMNS + 3 * NW_MAX_DIM];
    for (int64_t i = 0; i < patch.rows; i++) {
        const uint8_t *indices = tensor->indices + (patch.first_row + i) * stride;
        if (i + ROWS_AHEAD < patch.rows) {
            __builtin_prefetch(indices + ROWS_AHEAD * stride + first * index_bits / 8);
            __builtin_prefetch(indices + ROWS_AHEAD * stride + last * index_bits / 8);
        }
        for (int64_t at = 0, position = first; at < skipped + patch.columns; at += dim, position++) {
            const float *centroid = codebook + (int64_t)nw_index_at(indices, position, index_bits) * dim;
            if (dim <= LANES)
                store(centroids + at, load_few(centroid, dim));
            else
                memcpy(centroids + at, centroid, (size_t)dim * sizeof *centroid);
        }
        vector row_scale = splat(tensor->row_scales[patch.first_row + i]);
        for (int64_t j = 0, left = patch.columns; left > 0; j += LANES, left -= LANES)
            store(patch_at(patch, i, j), row_scale * (load_up_to(centroids + skipped + j, left) *
                                                      load_up_to(column_scales + j, left)));
    }
}

/* An e4m3 code is the top of an f16, but for an exponent whose bias is less by 8. */
static void widen_fp8(const nw_tensor *tensor, const nw_patch *given)
{
    const nw_patch patch = *given;
    const int64_t stride = tensor->layout.columns, group = tensor->layout.group;
    const int64_t groups = nw_ceil_div(stride, group), first_group = patch.first_column / group;
    const int64_t padded = nw_round_up(patch.columns, LANES);
    uint16_t halves[NW_MAX_PATCH_COLUMNS];
    float factors[NW_MAX_PATCH_COLUMNS + LANES];
    for (int64_t i = 0; i < patch.rows; i++) {
        const uint8_t *codes = tensor->codes + (patch.first_row + i) * stride + patch.first_column;
        const float *scale = (const float *)tensor->values + (patch.first_row + i) * groups + first_group;
        for (int64_t at = 0; i + ROWS_AHEAD < patch.rows && at < patch.columns; at += 64)
            __builtin_prefetch(codes + ROWS_AHEAD * stride + at);
#pragma omp simd
        for (int64_t j = 0; j < padded; j++)
            halves[j] = (uint16_t)((codes[j] & 127) << 7 | (codes[j] & 128) << 8);
        for (int64_t start = 0, end = (first_group + 1) * group - patch.first_column; start < patch.columns;
             start = end, end += group, scale++)
            for (int64_t j = start; j < nw_min(end, patch.columns); j += LANES)
                store(factors + j, splat(*scale));
        for (int64_t j = 0; j < patch.columns; j += LANES)
            store(patch_at(patch, i, j),
                  load_f16(halves + j) * splat(256) * load_up_to(factors + j, patch.columns - j));
    }
}

/* An e2m1 code is the top of an f16 too, with a bias that is less by 14. */
static inline uint16_t half_of_fp4(unsigned code)
{
    return (uint16_t)((code & 7) << 9 | (code & 8) << 12);
}

/* Stores a row of a patch from the codes of its whole groups, the first `skipped` of which precede it. */
static inline void store_fp4(nw_patch patch, int64_t i, const uint16_t *halves, const float *factors,
                             int64_t skipped)
{
    for (int64_t j = 0; j < patch.columns; j += LANES)
        store(patch_at(patch, i, j),
              load_f16(halves + skipped + j) * splat(16384) * load(factors + skipped + j));
}

enum { FP4_COLUMNS = NW_MAX_PATCH_COLUMNS + 3 * NW_MXFP4_GROUP };

static void widen_mxfp4(const nw_tensor *tensor, const nw_patch *given)
{
    enum { GROUP = NW_MXFP4_GROUP };
    const nw_patch patch = *given;
    const int64_t stride = tensor->layout.columns / GROUP * NW_MXFP4_BYTES,
                  skipped = patch.first_column % GROUP;
    uint16_t halves[FP4_COLUMNS] = {0};
    float factors[FP4_COLUMNS] = {0};
    for (int64_t i = 0; i < patch.rows; i++) {
        const uint8_t *block =
            tensor->codes + (patch.first_row + i) * stride + patch.first_column / GROUP * NW_MXFP4_BYTES;
        for (int64_t at = 0; at < skipped + patch.columns; at += GROUP, block += NW_MXFP4_BYTES) {
            if (i + ROWS_AHEAD < patch.rows)
                __builtin_prefetch(block + ROWS_AHEAD * stride);
#pragma omp simd
            for (int k = 0; k < GROUP / 2; k++) {
                halves[at + k] = half_of_fp4(block[1 + k]);
                halves[at + GROUP / 2 + k] = half_of_fp4(block[1 + k] >> 4);
            }
            for (int k = 0; k < GROUP; k += LANES)
                store(factors + at + k, splat(nw_from_e8m0(block[0])));
        }
        store_fp4(patch, i, halves, factors, skipped);
    }
}

static void widen_nvfp4(const nw_tensor *tensor, const nw_patch *given)
{
    enum { GROUP = NW_NVFP4_GROUP };
    const nw_patch patch = *given;
    const float *scale_of_code = nw_e4m3_values();
    const int64_t skipped = patch.first_column % GROUP, count = nw_round_up(skipped + patch.columns, GROUP);
    uint16_t halves[FP4_COLUMNS] = {0};
    float factors[FP4_COLUMNS] = {0};
    for (int64_t i = 0; i < patch.rows; i++) {
        const int64_t start = (patch.first_row + i) * tensor->layout.columns + patch.first_column - skipped;
        const uint8_t *codes = tensor->codes + start / 2, *scales = tensor->group_bytes + start / GROUP;
        for (int64_t at = 0; i + ROWS_AHEAD < patch.rows && at < count / 2; at += 64)
            __builtin_prefetch(codes + ROWS_AHEAD * tensor->layout.columns / 2 + at);
#pragma omp simd
        for (int64_t k = 0; k < count / 2; k++) {
            halves[2 * k] = half_of_fp4(codes[k]);
            halves[2 * k + 1] = half_of_fp4(codes[k] >> 4);
        }
        for (int64_t j = 0; j < count; j += LANES)
            store(factors + j,
                  splat(scale_of_code[scales[j / GROUP]] * tensor->row_scales[patch.first_row + i]));
        store_fp4(patch, i, halves, factors, skipped);
    }
}

SPECIALIZED void widen_affine_as(nw_dtype scale_type, const nw_tensor *tensor, nw_patch patch)
{
    const nw_layout *layout = &tensor->layout;
    const int64_t stride = nw_integer_row_bytes(layout), group = layout->group, bits = layout->bits;
    const int64_t groups = nw_ceil_div(layout->columns, group), first_group = patch.first_column / group;
    const int64_t count = (patch.first_column + patch.columns - 1) / group + 1 - first_group;
    const int64_t padded = nw_round_up(patch.columns, LANES);
    float values[NW_MAX_PATCH_COLUMNS + LANES] = {0}, results[NW_MAX_PATCH_COLUMNS + LANES] = {0};
    float scales[NW_MAX_PATCH_COLUMNS + LANES];
    for (int64_t i = 0; i < patch.rows; i++) {
        const uint8_t *codes = tensor->codes + (patch.first_row + i) * stride + patch.first_column * bits / 8;
        const int64_t before = (patch.first_row + i) * groups + first_group;
        for (int64_t at = 0; i + ROWS_AHEAD < patch.rows && at < patch.columns * bits / 8; at += 64)
            __builtin_prefetch(codes + ROWS_AHEAD * stride + at);
#pragma omp simd
        for (int64_t j = 0; j < (bits == 8 ? padded : 0); j++)
            values[j] = codes[j];
#pragma omp simd
        for (int64_t k = 0; k < (bits == 4 ? padded / 2 : 0); k++) {
            values[2 * k] = (float)(codes[k] & 15);
            values[2 * k + 1] = (float)(codes[k] >> 4);
        }
        for (int64_t g = 0; g < count; g += LANES)
            store(scales + g, load_stored(scale_type, tensor->values, before + g));
        for (int64_t g = 0, start = 0, end = (first_group + 1) * group - patch.first_column; g < count;
             g++, start = end, end += group) {
            const vector zero =
                splat((float)(layout->has_zero_points ? tensor->group_bytes[before + g] : 1 << (bits - 1)));
            for (int64_t j = start; j < nw_min(end, patch.columns); j += LANES)
                store(results + j, (load(values + j) - zero) * splat(scales[g]));
        }
        for (int64_t j = 0; j < patch.columns; j += LANES)
            store(patch_at(patch, i, j), load(results + j));
    }
}

static void widen_affine(const nw_tensor *tensor, const nw_patch *patch)
{
    FOR_DTYPE(tensor->layout.scale_type, widen_affine_as, tensor, *patch);
}

static void install_widening(nw_dense_kernels *kernels)
{
    kernels->widen[NW_DENSE] = widen_dense;
    kernels->widen_to_panel = widen_to_panel;
    kernels->widen[NW_SPARSE] = widen_sparse;
    kernels->widen[NW_VQ] = widen_vq;
    kernels->widen[NW_FP8] = kernels->widen[NW_BLOCK_FP8] = widen_fp8;
    kernels->widen[NW_MXFP4] = widen_mxfp4;
    kernels->widen[NW_NVFP4] = widen_nvfp4;
    kernels->widen[NW_AFFINE] = widen_affine;
}
