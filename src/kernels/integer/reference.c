/* The integer kernels in plain C. */
#include "kernels/integer/loops.h"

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

void nw_install_integer_reference(nw_kernel_table *table)
{
    install_integer_loops(&table->integer, multiply);
}
