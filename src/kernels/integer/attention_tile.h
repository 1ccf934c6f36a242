/* The products of attention_table.h on x86, without VNNI. The tier defines `integers`, TILE_ROWS and its
 * operations. Assembly keeps the order, for the reasons that pairs.h gives. */
#pragma once

#include "kernels/integer/attention_loops.h"
#include "kernels/integer/pairs.h"

static inline integers multiply_shorts(integers right, integers left)
{
    integers products;
    __asm__ volatile("vpmaddwd %2, %1, %0" : "=v"(products) : "v"(right), "v"(left));
    return products;
}

static inline integers add_words(integers sums, integers products)
{
    __asm__ volatile("vpaddd %1, %0, %0" : "+v"(sums) : "v"(products));
    return sums;
}

static inline __attribute__((always_inline)) void multiply_shorts_tile(int64_t pairs, const uint32_t *left,
                                                                       ptrdiff_t row_stride, ptrdiff_t stride,
                                                                       const uint32_t *right, int32_t *sums)
{
    integers tile[TILE_ROWS][2] = {{{0}}}, waiting[2] = {{0}};
#pragma GCC unroll 4
    for (const uint32_t *end = right + pairs * NW_PANEL; right != end; right += NW_PANEL, left += stride) {
        const integers lanes[2] = {load_integers(right), load_integers(right + WIDTH)};
#pragma GCC unroll 8
        for (ptrdiff_t row = 0; row < TILE_ROWS; row++) {
            const integers pair = splat_four((const int8_t *)(left + row * row_stride));
            const integers made[2] = {multiply_shorts(lanes[0], pair), multiply_shorts(lanes[1], pair)};
            integers *earlier = tile[(row + TILE_ROWS - 1) % TILE_ROWS];
#pragma GCC unroll 2
            for (ptrdiff_t half = 0; half < 2; half++) {
                earlier[half] = add_words(earlier[half], waiting[half]);
                waiting[half] = made[half];
            }
        }
    }
#pragma GCC unroll 16
    for (ptrdiff_t at = 0; at < (ptrdiff_t)2 * TILE_ROWS; at++) {
        const integers total =
            at / 2 + 1 < TILE_ROWS ? tile[at / 2][at % 2] : add_words(tile[at / 2][at % 2], waiting[at % 2]);
        memcpy(sums + at / 2 * NW_PANEL + at % 2 * WIDTH, &total, sizeof total);
    }
}

static inline __attribute__((always_inline)) void multiply_shorts_group(int64_t pairs, const uint32_t *left,
                                                                        ptrdiff_t row_stride,
                                                                        ptrdiff_t stride,
                                                                        const uint32_t *right, int32_t *sums)
{
#pragma GCC unroll 1
    for (ptrdiff_t top = 0; top < NW_PAIRED_ROWS; top += TILE_ROWS)
#pragma GCC unroll 1
        for (ptrdiff_t lane = 0; lane < NW_PANEL; lane += (ptrdiff_t)2 * WIDTH)
            multiply_shorts_tile(pairs, left + top * row_stride, row_stride, stride, right + lane,
                                 sums + top * NW_PANEL + lane);
}

static void multiply_keys(int64_t pairs, const uint32_t *left, const uint32_t *right, int32_t *sums)
{
    multiply_shorts_group(pairs, left, 1, NW_PANEL, right, sums);
}

static void multiply_values(int64_t pairs, const uint32_t *left, const uint32_t *right, int32_t *sums)
{
    multiply_shorts_group(pairs, left, NW_KEY_TILE_PAIRS, 1, right, sums);
}
