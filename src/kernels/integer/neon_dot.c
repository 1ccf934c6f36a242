/* The integer product on NEON's dot-product instructions. Only this file is compiled with them. */
#include "kernels/integer/neon.h"

static inline void add_step(const int8_t *left, const int8_t *right, integer_tile tile)
{
    const int8x16_t rows = vld1q_s8(left);
#pragma GCC unroll 4
    for (ptrdiff_t v = 0; v < TILE_VECTORS; v++) {
        const int8x16_t lanes = vld1q_s8(right + 16 * v);
        tile[0][v] = vdotq_laneq_s32(tile[0][v], lanes, rows, 0);
        tile[1][v] = vdotq_laneq_s32(tile[1][v], lanes, rows, 1);
        tile[2][v] = vdotq_laneq_s32(tile[2][v], lanes, rows, 2);
        tile[3][v] = vdotq_laneq_s32(tile[3][v], lanes, rows, 3);
    }
}

void nw_multiply_by_dot_products(int64_t depth, const int8_t *left, const uint8_t *right, int32_t *sums)
{
    multiply_in_tiles(add_step, 1, depth, left, right, sums);
}
