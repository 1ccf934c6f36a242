/* A product without VNNI. Two steps of byte products are added in 16 bits before they are widened. The tier
 * defines `integers`, TILE_ROWS and the four operations. */
#pragma once

#include "kernels/integer/loops.h"

static void multiply_in_pairs(int64_t depth, const int8_t *left, const uint8_t *right, int32_t *sums)
{
    enum { WIDTH = sizeof(integers) / 4, STEP = 4 * NW_PANEL };
    for (ptrdiff_t lane = 0; lane < NW_PANEL; lane += (ptrdiff_t)2 * WIDTH)
        for (ptrdiff_t top = 0; top < NW_PANEL; top += TILE_ROWS) {
            integers tile[TILE_ROWS][2];
#pragma GCC unroll 16
            for (ptrdiff_t at = 0; at < (ptrdiff_t)2 * TILE_ROWS; at++)
                tile[at / 2][at % 2] =
                    load_integers(sums + (top + at / 2) * NW_PANEL + lane + at % 2 * WIDTH);
            const uint8_t *b = right + 4 * lane;
            for (const int8_t *a = left + 4 * top, *end = a + depth * NW_PANEL; a != end;
                 a += (ptrdiff_t)2 * STEP, b += (ptrdiff_t)2 * STEP) {
                const integers b00 = load_integers(b), b01 = load_integers(b + sizeof(integers));
                const integers b10 = load_integers(b + STEP),
                               b11 = load_integers(b + STEP + sizeof(integers));
#pragma GCC unroll 8
                for (ptrdiff_t row = 0; row < TILE_ROWS; row++) {
                    integers weights = splat_four(a + 4 * row);
                    const integers low = multiply_bytes(b00, weights), high = multiply_bytes(b01, weights);
                    weights = splat_four(a + STEP + 4 * row);
                    tile[row][0] = add_widened(tile[row][0], low, multiply_bytes(b10, weights));
                    tile[row][1] = add_widened(tile[row][1], high, multiply_bytes(b11, weights));
                    /* Keeps the compiler from starting every row at once, and running out of registers. */
                    __asm__ volatile("" : "+v"(tile[row][0]), "+v"(tile[row][1]) : : "memory");
                }
            }
#pragma GCC unroll 16
            for (ptrdiff_t at = 0; at < (ptrdiff_t)2 * TILE_ROWS; at++)
                memcpy(sums + (top + at / 2) * NW_PANEL + lane + at % 2 * WIDTH, &tile[at / 2][at % 2],
                       sizeof(integers));
        }
}
