/* The kernels of the rounded arrangements on NEON, for a CPU without the dot-product instructions. */
#include "kernels/matvec/rounded_neon.h"

/* Two products fit in 16 bits, since no input is -128. */
SPECIALIZED words add_products(words sums, const words *codes, const words *inputs, int count, int bits)
{
    (void)bits;
    int32x4_t total = (int32x4_t)sums;
#pragma GCC unroll 8
    for (int at = 0; at < count; at++) {
        const int8x16_t left = (int8x16_t)codes[at], right = (int8x16_t)inputs[at];
        total = vpadalq_s16(
            total, vpaddq_s16(vmull_s8(vget_low_s8(left), vget_low_s8(right)), vmull_high_s8(left, right)));
    }
    return (words)total;
}

#include "kernels/matvec/rounded_loops.h"

void nw_install_rounded_neon(nw_matvec_kernels *kernels)
{
    install_rounded_kernels(kernels);
}
