/* The integer kernels on NEON, with the dot-product instructions where the CPU has them. */
#include <sys/auxv.h>

#include "kernels/integer/loops.h"
#include "kernels/integer/neon.h"

/* Two steps of four lanes on the right, by those of one lane on the left. Four products fit in 16 bits. */
static inline int32x4_t add_products(int32x4_t sums, int8x16_t right, int8x16_t left, int8x16_t next_right,
                                     int8x16_t next_left)
{
    const int16x8_t low = vmlal_s8(vmull_s8(vget_low_s8(right), vget_low_s8(left)), vget_low_s8(next_right),
                                   vget_low_s8(next_left));
    const int16x8_t high = vmlal_high_s8(vmull_high_s8(right, left), next_right, next_left);
    return vpadalq_s16(sums, vpaddq_s16(low, high));
}

static inline int8x16_t splat_four(const int8_t *bytes)
{
    int32_t word;
    memcpy(&word, bytes, sizeof word);
    return (int8x16_t)vdupq_n_s32(word);
}

static inline void add_steps(const int8_t *left, const int8_t *right, integer_tile tile)
{
#pragma GCC unroll 4
    for (ptrdiff_t row = 0; row < TILE_ROWS; row++)
#pragma GCC unroll 4
        for (ptrdiff_t v = 0; v < TILE_VECTORS; v++)
            tile[row][v] =
                add_products(tile[row][v], vld1q_s8(right + 16 * v), splat_four(left + 4 * row),
                             vld1q_s8(right + STEP_BYTES + 16 * v), splat_four(left + STEP_BYTES + 4 * row));
}

static void multiply_widening(int64_t depth, const int8_t *left, const uint8_t *right, int32_t *sums)
{
    multiply_in_tiles(add_steps, 2, depth, left, right, sums);
}

void nw_install_integer_neon(nw_kernel_table *table)
{
    install_integer_loops(&table->integer, multiply_widening);
    if (getauxval(AT_HWCAP) & HWCAP_ASIMDDP)
        table->integer.multiply = nw_multiply_by_dot_products;
}
