#include "kernels/matvec/steps.h"

enum { LANES = 8 };
typedef __m256 floats;
typedef uint32_t words __attribute__((vector_size(32)));

SPECIALIZED floats multiply_add(floats a, floats b, floats sum)
{
    return _mm256_fmadd_ps(a, b, sum);
}

SPECIALIZED float add_lanes(floats sum)
{
    __m128 half = _mm256_castps256_ps128(sum) + _mm256_extractf128_ps(sum, 1);
    return (half[0] + half[2]) + (half[1] + half[3]);
}

SPECIALIZED floats widen(nw_dtype dtype, const void *stored)
{
    if (dtype == NW_F32)
        return _mm256_loadu_ps(stored);
    __m128i halves = _mm_loadu_si128(stored);
    return dtype == NW_F16 ? _mm256_cvtph_ps(halves) : (floats)((words)_mm256_cvtepu16_epi32(halves) << 16);
}

SPECIALIZED floats expand(const nw_packed *matrix, floats kept, uint32_t mask)
{
    __m256i sources = _mm256_loadu_si256((const __m256i *)matrix->sources[mask]);
    return _mm256_blendv_ps(_mm256_permutevar8x32_ps(kept, sources), _mm256_setzero_ps(), (floats)sources);
}

SPECIALIZED floats pick(const float *group, words positions, int position_bits)
{
    if (position_bits == 2)
        return _mm256_permutevar_ps(_mm256_loadu2_m128(group, group), (__m256i)positions);
    return _mm256_permutevar8x32_ps(_mm256_loadu_ps(group), (__m256i)positions);
}

/* The padded centroid that index `which` of `word` names. No pdep here: before Zen 3, AMD takes it bit by
 * bit. */
SPECIALIZED __m128i entry_at(const uint16_t *entries, uint64_t word, int which, int index_bits)
{
    /* One rotation and one mask give the byte offset: an entry has 2^4 bytes. */
    int turn = (which * index_bits - 4) & 63;
    uint64_t offset = (word >> turn | word << (-turn & 63)) & (((UINT64_C(1) << index_bits) - 1) << 4);
    return _mm_load_si128((const __m128i *)((const char *)entries + offset));
}

SPECIALIZED words look_up(const uint16_t *entries, uint64_t word, int first, int index_bits)
{
    return (words)_mm256_set_m128i(entry_at(entries, word, first + 1, index_bits),
                                   entry_at(entries, word, first, index_bits));
}

#include "kernels/matvec/loops.h"

const nw_matvec_kernels nw_matvec_avx2 = {LANES, BAND_KERNELS};
