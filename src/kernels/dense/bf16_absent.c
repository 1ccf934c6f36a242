/* What a build without oneDNN says to bf16. */
#include "kernels/dense/precisions.h"

nw_status nw_bf16_check(void)
{
    return nw_fail(NW_BAD_INPUT,
                   "--precision bf16 needs oneDNN, which this build lacks; install it (libdnnl-dev) "
                   "and build with -Donednn=enabled, or use --precision f32");
}

bool nw_bf16_multiply(const nw_product *product, int64_t count, nw_panels input, nw_panels sums)
{
    (void)product, (void)count, (void)input, (void)sums;
    return false;
}
