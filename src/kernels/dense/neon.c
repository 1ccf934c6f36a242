/* The dense kernels on NEON. */
#include "kernels/vector/neon.h"

/* A panel is 8 registers wide, so the sums take 24 of the 32. */
enum { TILE_ROWS = 3 };

#include "kernels/dense/lanes/vector_table.h"

void nw_install_dense_neon(nw_kernel_table *table)
{
    install_vector_kernels(&table->dense, 0); /* the tiles of BLIS's Arm kernels do not fit a panel */
}
