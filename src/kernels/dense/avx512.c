/* The dense kernels on AVX-512. */
#include "kernels/vector/avx512.h"

enum { TILE_ROWS = 12 };

#include "kernels/dense/lanes/product.h"
#include "kernels/dense/lanes/table.h"
#include "kernels/dense/lanes/widen.h"

void nw_install_dense_avx512(nw_kernel_table *table)
{
    install_lane_kernels(&table->dense);
    install_widening(&table->dense);
    table->dense.multiply = multiply;
    table->dense.has_register_tile = true;
    table->dense.blis_tile_rows = NW_SKX_ROWS;
}
