#include "kernels/vector/reference.h"
#include "kernels/table.h"

#include "kernels/rounding/blocks.h"

void nw_install_rounding_reference(nw_kernel_table *table)
{
    table->round_blocks = round_blocks;
}
