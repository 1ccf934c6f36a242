/* The dense kernels on AVX-512. */
#include "kernels/vector/avx512.h"

enum { TILE_ROWS = 12 };

#include "kernels/dense/lanes/vector_table.h"

void nw_install_dense_avx512(nw_kernel_table *table)
{
    install_vector_kernels(&table->dense, NW_SKX_ROWS);
}
