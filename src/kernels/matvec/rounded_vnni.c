/* The kernels of the rounded arrangements on AVX-512 with VNNI. rounded_loops.h says what each step does. */
#include "kernels/vector/avx512.h"

#include "kernels/matvec/arrangements.h"
#include "kernels/matvec/x86_centroids.h"

enum { BYTE_BIAS = 128 };

SPECIALIZED words add_products(words sums, const words *codes, const words *inputs, int count, int bits)
{
    (void)bits;
    __m512i total = (__m512i)sums;
#pragma GCC unroll 8
    for (int at = 0; at < count; at++)
        total = _mm512_dpbusd_epi32(total, (__m512i)codes[at], (__m512i)inputs[at]);
    return (words)total;
}

SPECIALIZED words levels_of(const uint8_t *levels, words stored)
{
    return (words)_mm512_shuffle_epi8(_mm512_broadcast_i32x4(_mm_loadu_si128((const void *)levels)),
                                      (__m512i)stored);
}

SPECIALIZED words load_steps(const uint8_t *from)
{
    return (words)_mm512_cvtepi8_epi32(_mm_loadu_si128((const void *)from));
}

SPECIALIZED words repeat_pair(const int8_t *codes)
{
    return (words)_mm512_broadcastq_epi64(_mm_loadu_si64(codes));
}

SPECIALIZED words evens_of(words low, words high)
{
    return (words)_mm512_permutex2var_epi32(
        (__m512i)low, _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30),
        (__m512i)high);
}

SPECIALIZED words odds_of(words low, words high)
{
    return (words)_mm512_permutex2var_epi32(
        (__m512i)low, _mm512_setr_epi32(1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31),
        (__m512i)high);
}

SPECIALIZED words centroids_of(const uint8_t *entries, const uint8_t *indices, int64_t step_bytes,
                               int index_bits, int first)
{
    (void)first;
    return (words)_mm512_inserti64x4(_mm512_castsi256_si512(four_centroids(entries, indices, index_bits)),
                                     four_centroids(entries, indices + step_bytes, index_bits), 1);
}

#include "kernels/matvec/rounded_loops.h"

void nw_install_rounded_vnni(nw_matvec_kernels *kernels)
{
    install_rounded_kernels(kernels);
}
