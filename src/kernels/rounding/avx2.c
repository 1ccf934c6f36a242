#include "kernels/vector/avx2.h"
#include "kernels/table.h"

#include "kernels/rounding/blocks.h"

void nw_install_rounding_avx2(nw_kernel_table *table)
{
    table->round_blocks = round_blocks;
}
