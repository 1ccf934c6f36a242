/* The bf16 precision: products of bf16 operands with f32 sums, through oneDNN. */
#include <stdlib.h>
#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "kernels/dense/onednn.h"
#include "kernels/dense/precisions.h"
#include "kernels/tier.h"

static bool cpu_has_bf16(void)
{
#if defined(__x86_64__)
    unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
    const unsigned avx512_bf16 = 1U << 5;
    return __get_cpuid_count(7, 1, &eax, &ebx, &ecx, &edx) && (eax & avx512_bf16);
#else
    return false;
#endif
}

nw_status nw_bf16_check(void)
{
    if (!cpu_has_bf16())
        return nw_fail(NW_BAD_INPUT,
                       "--precision bf16 needs a CPU with bf16 instructions (AVX512-BF16), which "
                       "this one lacks; use --precision f32");
    if (!nw_tier_includes(nw_tier_current(), NW_TIER_AVX512))
        return nw_fail(NW_BAD_INPUT,
                       "--precision bf16 needs the avx512 kernels, and the %s ones are in use; "
                       "unset NOWAG_KERNELS, or use --precision f32",
                       nw_tier_name(nw_tier_current()));
    return NW_OK;
}

static void *new_buffer(int64_t count, nw_dtype dtype)
{
    return aligned_alloc(64, (size_t)nw_round_up(count * nw_dtype_bytes(dtype), 64));
}

bool nw_bf16_multiply(const nw_product *product, int64_t count, nw_panels input, nw_panels sums)
{
    const nw_dense_kernels *kernels = nw_dense();
    const int64_t rows = product->rows, depth = product->depth;
    const nw_matmul_operand operands[] = {{{rows, depth}, dnnl_bf16, dnnl_ab},
                                          {{depth, NW_PANEL}, dnnl_bf16, dnnl_ab},
                                          {{rows, NW_PANEL}, dnnl_f32, dnnl_ab}};
    uint16_t *left = new_buffer(rows * depth, NW_BF16), *right = new_buffer(depth * NW_PANEL, NW_BF16);
    float *result = new_buffer(rows * NW_PANEL, NW_F32);
    nw_matmul tile = {0};
    bool working = left && right && result && nw_matmul_create(&tile, operands);
    for (int64_t row = 0; working && row < rows; row++)
        kernels->narrow(depth, product->a + row * product->row_stride, left + row * depth);
    for (int64_t panel = 0; working && panel < count; panel++) {
        kernels->narrow(depth * NW_PANEL, nw_panel_at(input, panel, 0), right);
        working = nw_matmul_run(&tile, left, right, result);
        if (product->accumulate)
            kernels->add_scaled(rows * NW_PANEL, 1, result, nw_panel_at(sums, panel, 0));
        else
            memcpy(nw_panel_at(sums, panel, 0), result, (size_t)rows * NW_PANEL * sizeof *result);
    }
    nw_matmul_free(&tile);
    free(left);
    free(right);
    free(result);
    return working;
}
