#include "kernels/matvec/steps.h"

enum { LANES = 16 };
typedef __m512 floats;
typedef uint32_t words __attribute__((vector_size(64)));

SPECIALIZED floats multiply_add(floats a, floats b, floats sum)
{
    return _mm512_fmadd_ps(a, b, sum);
}

SPECIALIZED float add_lanes(floats sum)
{
    return _mm512_reduce_add_ps(sum);
}

SPECIALIZED floats widen(nw_dtype dtype, const void *stored)
{
    if (dtype == NW_F32)
        return _mm512_loadu_ps(stored);
    __m256i halves = _mm256_loadu_si256(stored);
    return dtype == NW_F16 ? _mm512_cvtph_ps(halves) : (floats)((words)_mm512_cvtepu16_epi32(halves) << 16);
}

SPECIALIZED floats expand(const nw_packed *matrix, floats kept, uint32_t mask)
{
    (void)matrix;
    return _mm512_maskz_expand_ps((__mmask16)mask, kept);
}

SPECIALIZED floats pick(const float *group, words positions, int position_bits)
{
    if (position_bits == 2)
        return _mm512_permutevar_ps(_mm512_broadcast_f32x4(_mm_loadu_ps(group)), (__m512i)positions);
    return _mm512_permutexvar_ps((__m512i)positions, _mm512_broadcast_f32x8(_mm256_loadu_ps(group)));
}

SPECIALIZED words look_up(const uint16_t *entries, uint64_t word, int first, int index_bits)
{
    __m512i found = _mm512_castsi128_si512(entry_at(entries, word, first, index_bits));
    found = _mm512_inserti32x4(found, entry_at(entries, word, first + 1, index_bits), 1);
    found = _mm512_inserti32x4(found, entry_at(entries, word, first + 2, index_bits), 2);
    return (words)_mm512_inserti32x4(found, entry_at(entries, word, first + 3, index_bits), 3);
}

#include "kernels/matvec/loops.h"

const nw_matvec_kernels nw_matvec_avx512 = {LANES, {dense_band, masked_band, grouped_band, coded_band}};
