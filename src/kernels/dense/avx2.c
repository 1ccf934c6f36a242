/* The dense kernels on AVX2. */
#include "kernels/vector/avx2.h"

enum { TILE_ROWS = 3 };

#include "kernels/dense/lanes/vector_table.h"

void nw_install_dense_avx2(nw_kernel_table *table)
{
    install_vector_kernels(&table->dense, NW_HASWELL_ROWS);
}
