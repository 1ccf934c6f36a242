/* The kernels of the rounded arrangements on NEON's dot-product instructions. */
#include "kernels/matvec/rounded_neon.h"

SPECIALIZED words add_products(words sums, const words *codes, const words *inputs, int count, int bits)
{
    (void)bits;
    int32x4_t total = (int32x4_t)sums;
#pragma GCC unroll 8
    for (int at = 0; at < count; at++)
        total = vdotq_s32(total, (int8x16_t)codes[at], (int8x16_t)inputs[at]);
    return (words)total;
}

#include "kernels/matvec/rounded_loops.h"

void nw_install_rounded_neon_dot(nw_matvec_kernels *kernels)
{
    install_rounded_kernels(kernels);
}
