/* The register tile of both integer products on NEON. Values on the right are below 128 with their offset, so
 * they are read as signed, like those on the left. */
#pragma once

#include <arm_neon.h>
#include <stddef.h>

#include "kernels/integer/table.h"

enum { TILE_ROWS = 4, TILE_VECTORS = 4, STEP_BYTES = 4 * NW_PANEL };
typedef int32x4_t integer_tile[TILE_ROWS][TILE_VECTORS];

/* Adds some steps, each four deep, to a tile. */
typedef void step_adder(const int8_t *left, const int8_t *right, integer_tile tile);

static inline __attribute__((always_inline)) void multiply_in_tiles(step_adder *add, int64_t steps,
                                                                    int64_t depth, const int8_t *left,
                                                                    const uint8_t *right, int32_t *sums)
{
    for (ptrdiff_t lane = 0; lane < NW_PANEL; lane += (ptrdiff_t)4 * TILE_VECTORS)
        for (ptrdiff_t top = 0; top < NW_PANEL; top += TILE_ROWS) {
            int32_t *corner = sums + top * NW_PANEL + lane;
            integer_tile tile;
#pragma GCC unroll 4
            for (ptrdiff_t row = 0; row < TILE_ROWS; row++)
#pragma GCC unroll 4
                for (ptrdiff_t v = 0; v < TILE_VECTORS; v++)
                    tile[row][v] = vld1q_s32(corner + row * NW_PANEL + 4 * v);
            for (int64_t at = 0; at < depth * NW_PANEL; at += steps * STEP_BYTES)
                add(left + at + 4 * top, (const int8_t *)right + at + 4 * lane, tile);
#pragma GCC unroll 4
            for (ptrdiff_t row = 0; row < TILE_ROWS; row++)
#pragma GCC unroll 4
                for (ptrdiff_t v = 0; v < TILE_VECTORS; v++)
                    vst1q_s32(corner + row * NW_PANEL + 4 * v, tile[row][v]);
        }
}

/* Only for a CPU that has them. */
nw_integer_multiply nw_multiply_by_dot_products;
