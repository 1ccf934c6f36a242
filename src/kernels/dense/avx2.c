/* The dense kernels on AVX2. */
#include "kernels/vector/avx2.h"

enum { TILE_ROWS = 3 };

#include "kernels/dense/lanes/product.h"
#include "kernels/dense/lanes/table.h"
#include "kernels/dense/lanes/widen.h"

void nw_install_dense_avx2(nw_kernel_table *table)
{
    install_lane_kernels(&table->dense);
    install_widening(&table->dense);
    table->dense.multiply = multiply;
    table->dense.has_register_tile = true;
    table->dense.blis_tile_rows = NW_HASWELL_ROWS;
}
