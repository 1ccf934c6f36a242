/* All the dense kernels of a vector tier. Its file defines TILE_ROWS, the height of the register tile. */
#pragma once

#include "kernels/dense/lanes/product.h"
#include "kernels/dense/lanes/table.h"
#include "kernels/dense/lanes/widen.h"

static void install_vector_kernels(nw_dense_kernels *kernels, int blis_tile_rows)
{
    install_lane_kernels(kernels);
    install_widening(kernels);
    kernels->multiply = multiply;
    kernels->has_register_tile = true;
    kernels->blis_tile_rows = blis_tile_rows;
}
