/* The matvec kernels on AVX-512. loops.h says what each step does. */
#include "kernels/vector/avx512.h"

#include "kernels/table.h"
#include "kernels/vector/specialize.h"

SPECIALIZED vector expand(nw_dtype dtype, const void *sources, const void *kept, uint64_t mask)
{
    (void)sources;
    return _mm512_maskz_expand_ps((__mmask16)mask, load_stored(dtype, kept, 0));
}

SPECIALIZED vector pick(const float *group, words positions, int position_bits)
{
    if (position_bits == 2)
        return _mm512_permutevar_ps(_mm512_broadcast_f32x4(_mm_loadu_ps(group)), (__m512i)positions);
    return _mm512_permutexvar_ps((__m512i)positions, _mm512_broadcast_f32x8(_mm256_loadu_ps(group)));
}

SPECIALIZED __m128i entry_at(const uint16_t *entries, uint32_t field, bool doubled)
{
    return _mm_load_si128((const __m128i *)((const char *)entries + (uint64_t)field * (doubled ? 8 : 16)));
}

/* Scalar instructions set the pace. One pdep gives each index 16 bits of its own, and doubles it where there
 * is room, since an address can be scaled by 8 but not by an entry's 16 bytes. */
SPECIALIZED words look_up(const uint16_t *entries, uint64_t word, int first, int index_bits)
{
    (void)first;
    bool doubled = __builtin_constant_p(index_bits) && index_bits < 16;
    uint64_t fields = _pdep_u64(word, ((UINT64_C(1) << index_bits) - 1) * 0x0001000100010001 << doubled);
    /* Unlike a shift, a rotation needs no copy of `fields`; the empty statement stops the compiler undoing
     * it. */
    uint64_t swapped = fields >> 32 | fields << 32;
    __asm__("" : "+r"(swapped));
    uint32_t low = (uint32_t)fields, high = (uint32_t)swapped;
    __m512i found = _mm512_castsi128_si512(entry_at(entries, low & 0xFFFF, doubled));
    found = _mm512_mask_broadcast_i32x4(found, 0x00F0, entry_at(entries, low >> 16, doubled));
    found = _mm512_mask_broadcast_i32x4(found, 0x0F00, entry_at(entries, high & 0xFFFF, doubled));
    return (words)_mm512_mask_broadcast_i32x4(found, 0xF000, entry_at(entries, high >> 16, doubled));
}

#include "kernels/matvec/loops.h"

void nw_install_matvec_avx512(nw_kernel_table *table)
{
    install_band_kernels(&table->matvec);
    /* Without VNNI, the rounded arrangements keep the kernels of AVX2. */
    if (__builtin_cpu_supports("avx512vnni"))
        nw_install_rounded_vnni(&table->matvec);
}
