/* The steps of rounded_loops.h on NEON, all but add_products. */
#pragma once

#include "kernels/vector/neon.h"

#include "kernels/matvec/arrangements.h"
#include "kernels/vector/specialize.h"

enum { BYTE_BIAS = 0 };

SPECIALIZED words levels_of(const uint8_t *levels, words stored)
{
    return (words)vqtbl1q_u8(vld1q_u8(levels), (uint8x16_t)stored);
}

SPECIALIZED words load_steps(const uint8_t *from)
{
    uint32_t bytes;
    memcpy(&bytes, from, sizeof bytes);
    return (words)vmovl_s16(vget_low_s16(vmovl_s8(vcreate_s8(bytes))));
}

SPECIALIZED words repeat_pair(const int8_t *codes)
{
    return (words)vcombine_s8(vld1_s8(codes), vld1_s8(codes));
}

SPECIALIZED words evens_of(words low, words high)
{
    return (words)vuzp1q_u32((uint32x4_t)low, (uint32x4_t)high);
}

SPECIALIZED words odds_of(words low, words high)
{
    return (words)vuzp2q_u32((uint32x4_t)low, (uint32x4_t)high);
}

SPECIALIZED words centroids_of(const uint8_t *entries, const uint8_t *indices, int64_t step_bytes,
                               int index_bits, int first)
{
    (void)step_bytes;
    const uint64_t mask = (UINT64_C(1) << index_bits) - 1;
    uint64_t word;
    memcpy(&word, indices, sizeof word);
    word >>= first * index_bits;
    return (words)vcombine_u8(vld1_u8(entries + (word & mask) * NW_ENTRY_WIDTH),
                              vld1_u8(entries + (word >> index_bits & mask) * NW_ENTRY_WIDTH));
}
