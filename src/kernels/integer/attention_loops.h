/* What surrounds the products of attention_table.h: plain loops over a panel's lanes, which the compiler
 * vectorizes for each tier. */
#pragma once

#include "kernels/integer/loops.h"

/* The length to which a key or a query is scaled, a value's largest feature, and the sum of a query's weights
 * in a tile. What it leaves of 16 bits is more than rounding can add. */
#define PAIRED_SIZE 32000.0F

static inline uint32_t pair_of(float first, float second)
{
    return (rounded_bits(first) & UINT16_MAX) | rounded_bits(second) << 16;
}

static inline void scale_to_size(const float *restrict sizes, float *restrict scales,
                                 float *restrict inverses)
{
    for (int lane = 0; lane < NW_PANEL; lane++) {
        scales[lane] = sizes[lane] / PAIRED_SIZE;
        inverses[lane] = sizes[lane] > 1e-30F ? PAIRED_SIZE / sizes[lane] : 0;
    }
}

static inline void add_token_squares(int64_t features, const float *restrict panel, float *restrict sums)
{
    for (int64_t feature = 0; feature < features; feature++)
#pragma omp simd
        for (int lane = 0; lane < NW_PANEL; lane++)
            sums[lane] += panel[feature * NW_PANEL + lane] * panel[feature * NW_PANEL + lane];
}

static inline void pair_features(int64_t features, const float *restrict panel,
                                 const float *restrict inverses, uint32_t *restrict pairs)
{
    for (; features > 1; features -= 2, panel += (ptrdiff_t)2 * NW_PANEL, pairs += NW_PANEL)
#pragma omp simd
        for (int lane = 0; lane < NW_PANEL; lane++)
            pairs[lane] = pair_of(panel[lane] * inverses[lane], panel[NW_PANEL + lane] * inverses[lane]);
    for (int lane = 0; features > 0 && lane < NW_PANEL; lane++)
        pairs[lane] = pair_of(panel[lane] * inverses[lane], 0);
}

/* No product of two vectors exceeds that of their lengths. */
static void round_head(nw_head_panel head, uint32_t *pairs, float *scales)
{
    float lengths[NW_PANEL] = {0}, inverses[NW_PANEL];
    add_token_squares(head.width, head.features, lengths);
    add_token_squares(head.tail_width, head.tail, lengths);
    /* Squares that were too small for f32 count for nothing, and so must their token. */
    for (int lane = 0; lane < NW_PANEL; lane++)
        lengths[lane] = sqrtf(lengths[lane] < 1e-30F ? 0 : lengths[lane]);
    scale_to_size(lengths, scales, inverses);
    pair_features(head.width, head.features, inverses, pairs);
    pair_features(head.tail_width, head.tail, inverses, pairs + nw_head_pairs(head.width, 0) * NW_PANEL);
}

static void round_values(int64_t features, const float *restrict panel, uint32_t *restrict pairs,
                         float *restrict scales)
{
    int32_t peaks[NW_PANEL] = {0};
    float sizes[NW_PANEL], inverses[NW_PANEL];
    for (int64_t feature = 0; feature < features; feature++)
#pragma omp simd
        for (int lane = 0; lane < NW_PANEL; lane++)
            peaks[lane] = higher_peak(peaks[lane], panel[feature * NW_PANEL + lane]);
    memcpy(sizes, peaks, sizeof sizes);
    scale_to_size(sizes, scales, inverses);
    for (int64_t feature = 0; feature < nw_round_up(features, NW_PAIRED_ROWS); feature++) {
        uint16_t halves[NW_PANEL] = {0};
        if (feature < features)
#pragma omp simd
            for (int lane = 0; lane < NW_PANEL; lane++)
                halves[lane] = (uint16_t)rounded_bits(panel[feature * NW_PANEL + lane] * inverses[lane]);
        memcpy(pairs + feature * NW_KEY_TILE_PAIRS, halves, sizeof halves);
    }
}

static void score_rounded(int64_t pairs, const uint32_t *keys, const float *restrict key_scales,
                          const uint32_t *queries, const float *restrict query_scales, float *restrict scores)
{
    nw_pairs_multiply *multiply_keys = nw_kernels()->integer.attention.multiply_keys;
    _Alignas(64) int32_t sums[NW_PAIRED_ROWS * NW_PANEL];
    for (ptrdiff_t top = 0; top < NW_PANEL; top += NW_PAIRED_ROWS) {
        multiply_keys(pairs, keys + top, queries, sums);
        for (ptrdiff_t i = 0; i < NW_PAIRED_ROWS; i++)
#pragma omp simd
            for (int lane = 0; lane < NW_PANEL; lane++)
                scores[(top + i) * NW_PANEL + lane] =
                    (float)sums[i * NW_PANEL + lane] * key_scales[top + i] * query_scales[lane];
    }
}

/* The scale is that of this tile alone, so a sink in another does not coarsen its weights. */
static inline void round_weights(int64_t keys, const float *restrict value_scales,
                                 const float *restrict weights, uint32_t *restrict pairs,
                                 float *restrict scales)
{
    float totals[NW_PANEL] = {0}, inverses[NW_PANEL];
    for (int64_t key = 0; key < keys; key += 2)
#pragma omp simd
        for (int lane = 0; lane < NW_PANEL; lane++)
            totals[lane] += weights[key * NW_PANEL + lane] * value_scales[key] +
                            weights[(key + 1) * NW_PANEL + lane] * value_scales[key + 1];
    scale_to_size(totals, scales, inverses);
    for (int64_t key = 0; key < keys; key += 2)
#pragma omp simd
        for (int lane = 0; lane < NW_PANEL; lane++)
            pairs[key / 2 * NW_PANEL + lane] =
                pair_of(weights[key * NW_PANEL + lane] * value_scales[key] * inverses[lane],
                        weights[(key + 1) * NW_PANEL + lane] * value_scales[key + 1] * inverses[lane]);
}

static void mix_rounded(int64_t features, int64_t keys, const uint32_t *values, const float *value_scales,
                        const float *weights, const float *restrict corrections, float *restrict sums)
{
    nw_pairs_multiply *multiply_values = nw_kernels()->integer.attention.multiply_values;
    _Alignas(64) uint32_t pairs[NW_KEY_TILE_PAIRS * NW_PANEL];
    _Alignas(64) int32_t mixed[NW_PAIRED_ROWS * NW_PANEL];
    float scales[NW_PANEL];
    round_weights(keys, value_scales, weights, pairs, scales);
    for (int64_t top = 0; top < features; top += NW_PAIRED_ROWS) {
        multiply_values(keys / 2, values + top * NW_KEY_TILE_PAIRS, pairs, mixed);
        for (int64_t i = 0; i < nw_min(NW_PAIRED_ROWS, features - top); i++, sums += NW_PANEL)
#pragma omp simd
            for (int lane = 0; lane < NW_PANEL; lane++)
                sums[lane] =
                    sums[lane] * corrections[lane] + (float)mixed[i * NW_PANEL + lane] * scales[lane];
    }
}

static void install_attention_loops(nw_integer_kernels *kernels, nw_pairs_multiply *multiply_keys,
                                    nw_pairs_multiply *multiply_values)
{
    kernels->attention = (nw_integer_attention_kernels){round_head,  round_values,  score_rounded,
                                                        mix_rounded, multiply_keys, multiply_values};
}
