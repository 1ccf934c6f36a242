#include "kernels/vector/neon.h"
#include "kernels/table.h"

#include "kernels/rounding/blocks.h"

void nw_install_rounding_neon(nw_kernel_table *table)
{
    table->round_blocks = round_blocks;
}
