/* The integer kernels in plain C. */
#include "kernels/integer/attention_loops.h"

static void multiply(int64_t depth, const int8_t *restrict left, const uint8_t *restrict right,
                     int32_t *restrict sums)
{
    for (int64_t first = 0; first < depth * NW_PANEL; first += (int64_t)4 * NW_PANEL)
        for (ptrdiff_t i = 0; i < NW_PANEL; i++)
            for (ptrdiff_t j = 0; j < NW_PANEL; j++) {
                int32_t four = 0;
                for (int k = 0; k < 4; k++)
                    four += left[first + 4 * i + k] * right[first + 4 * j + k];
                sums[i * NW_PANEL + j] = (int32_t)((uint32_t)sums[i * NW_PANEL + j] + (uint32_t)four);
            }
}

static void multiply_pairs(int64_t pairs, const uint32_t *restrict left, ptrdiff_t row_stride,
                           ptrdiff_t stride, const uint32_t *restrict right, int32_t *restrict sums)
{
    for (ptrdiff_t i = 0; i < NW_PAIRED_ROWS; i++) {
        uint32_t totals[NW_PANEL] = {0};
        for (int64_t k = 0; k < pairs; k++)
            for (ptrdiff_t j = 0; j < NW_PANEL; j++) {
                const uint32_t a = left[i * row_stride + k * stride], b = right[k * NW_PANEL + j];
                totals[j] +=
                    (uint32_t)((int16_t)a * (int16_t)b) + (uint32_t)((int16_t)(a >> 16) * (int16_t)(b >> 16));
            }
        memcpy(sums + i * NW_PANEL, totals, sizeof totals);
    }
}

static void multiply_keys(int64_t pairs, const uint32_t *left, const uint32_t *right, int32_t *sums)
{
    multiply_pairs(pairs, left, 1, NW_PANEL, right, sums);
}

static void multiply_values(int64_t pairs, const uint32_t *left, const uint32_t *right, int32_t *sums)
{
    multiply_pairs(pairs, left, NW_KEY_TILE_PAIRS, 1, right, sums);
}

void nw_install_integer_reference(nw_kernel_table *table)
{
    install_integer_loops(&table->integer, multiply);
    install_attention_loops(&table->integer, multiply_keys, multiply_values);
}
