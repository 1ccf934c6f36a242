#include "kernels/rounding/rounding.h"

#include "kernels/table.h"

void nw_round_blocks(const nw_rounding *rounding, int64_t rows, float *values, int64_t stride,
                     nw_block_scales *scales, int8_t *codes)
{
    nw_kernels()->round_blocks(rounding, rows, values, stride, scales, codes);
}
