#include "kernels/vector/avx512.h"
#include "kernels/table.h"

#include "kernels/rounding/blocks.h"

void nw_install_rounding_avx512(nw_kernel_table *table)
{
    table->round_blocks = round_blocks;
}
