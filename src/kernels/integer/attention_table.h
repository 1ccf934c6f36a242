/* The two products of attention in 16-bit integers. Private to src/kernels.
 *
 * Two values that are neighbours along the depth share a 32-bit word, which is called a pair, and the first
 * is its low half. Scales are chosen so that no sum can leave 32 bits. The bits are alike on every tier. */
#pragma once

#include "kernels/dense/panels.h"

/* A tile of keys has up to so many panels. The rows of a product come in groups. */
enum { NW_KEY_TILE_PANELS = 4, NW_KEY_TILE_PAIRS = NW_KEY_TILE_PANELS * NW_PANEL / 2, NW_PAIRED_ROWS = 8 };

/* One panel of a head's keys or queries: `width` features, and then `tail_width` that may lie elsewhere. */
typedef struct {
    int64_t width, tail_width;
    const float *features, *tail;
} nw_head_panel;

static inline int64_t nw_head_pairs(int64_t width, int64_t tail_width)
{
    return nw_ceil_div(width, 2) + nw_ceil_div(tail_width, 2);
}

/* sums[NW_PAIRED_ROWS, NW_PANEL] = over so many pairs of left by right[pairs, NW_PANEL]. On the left, pair k
 * of row i is at i + k * NW_PANEL for keys, and at i * NW_KEY_TILE_PAIRS + k for values. */
typedef void nw_pairs_multiply(int64_t pairs, const uint32_t *left, const uint32_t *right, int32_t *sums);

/* Every scale is a token's, and is not finite if one of its values was not. */
typedef struct {
    /* Into pairs[nw_head_pairs, NW_PANEL]. */
    void (*round_head)(nw_head_panel head, uint32_t *pairs, float *scales);
    /* From panel[features, NW_PANEL], into NW_PANEL / 2 columns of pairs[features, NW_KEY_TILE_PAIRS]. Rows
     * of zeros fill the last group. */
    void (*round_values)(int64_t features, const float *panel, uint32_t *pairs, float *scales);
    /* scores[key, query] of two rounded panels. */
    void (*score)(int64_t pairs, const uint32_t *keys, const float *key_scales, const uint32_t *queries,
                  const float *query_scales, float *scores);
    /* sums[features, NW_PANEL] = sums * corrections[NW_PANEL] + the values of so many keys of a tile, mixed
     * by weights[keys, NW_PANEL], which are not negative. */
    void (*mix)(int64_t features, int64_t keys, const uint32_t *values, const float *value_scales,
                const float *weights, const float *corrections, float *sums);
    /* What those two call. */
    nw_pairs_multiply *multiply_keys, *multiply_values;
} nw_integer_attention_kernels;
