/* The dense kernels in plain C, a value at a time, with BLIS for GEMM. Each encoding does its own widening.
 */
#include "kernels/vector/reference.h"

#include "kernels/dense/lanes/table.h"
#include "kernels/dense/on_blis.h"

#ifndef NW_LAYERS_ONLY
static void multiply(const nw_product *product)
{
    bool runs_adjoin = product->run_stride == NW_PANEL * product->depth_stride;
    int64_t step = runs_adjoin ? product->depth : NW_PANEL;
    for (int64_t k = 0; k < product->depth; k += step) {
        nw_view a = {product->a + k / NW_PANEL * product->run_stride, product->row_stride,
                     product->depth_stride};
        nw_blis_gemm(product->rows, NW_PANEL, nw_min(step, product->depth - k), 1, a,
                     nw_row_major(product->b + k * NW_PANEL, NW_PANEL), product->accumulate || k > 0 ? 1 : 0,
                     product->c, product->c_stride);
    }
}
#endif

void nw_install_dense_reference(nw_kernel_table *table)
{
    install_lane_kernels(&table->dense);
#ifndef NW_LAYERS_ONLY
    table->dense.multiply = multiply;
#endif
}
