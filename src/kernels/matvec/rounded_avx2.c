/* The kernels of the rounded arrangements on AVX2. rounded_loops.h says what each step does. */
#include "kernels/vector/avx2.h"

#include "kernels/matvec/arrangements.h"
#include "kernels/matvec/x86_centroids.h"

enum { BYTE_BIAS = 0 };

/* Sums stay in 16 bits for as long as they cannot saturate. Whole bytes give their signs to the inputs. */
SPECIALIZED words add_products(words sums, const words *codes, const words *inputs, int count, int bits)
{
    const int together = bits == 8 ? 1 : 128 >> bits;
    __m256i pairs = _mm256_setzero_si256();
#pragma GCC unroll 8
    for (int at = 0; at < count; at++) {
        const __m256i left = (__m256i)codes[at], right = (__m256i)inputs[at];
        pairs = _mm256_add_epi16(
            pairs, bits == 8 ? _mm256_maddubs_epi16(_mm256_abs_epi8(left), _mm256_sign_epi8(right, left))
                             : _mm256_maddubs_epi16(left, right));
        if ((at + 1) % together == 0 || at + 1 == count) {
            sums += (words)_mm256_madd_epi16(pairs, _mm256_set1_epi16(1));
            pairs = _mm256_setzero_si256();
        }
    }
    return sums;
}

SPECIALIZED words levels_of(const uint8_t *levels, words stored)
{
    return (words)_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)levels)),
                                      (__m256i)stored);
}

SPECIALIZED words load_steps(const uint8_t *from)
{
    return (words)_mm256_cvtepi8_epi32(_mm_loadl_epi64((const void *)from));
}

SPECIALIZED words repeat_pair(const int8_t *codes)
{
    return (words)_mm256_broadcastq_epi64(_mm_loadu_si64(codes));
}

SPECIALIZED words evens_of(words low, words high)
{
    return (words)_mm256_permute4x64_epi64((__m256i)_mm256_shuffle_ps((__m256)low, (__m256)high, 0x88), 0xD8);
}

SPECIALIZED words odds_of(words low, words high)
{
    return (words)_mm256_permute4x64_epi64((__m256i)_mm256_shuffle_ps((__m256)low, (__m256)high, 0xDD), 0xD8);
}

SPECIALIZED words centroids_of(const uint8_t *entries, const uint8_t *indices, int64_t step_bytes,
                               int index_bits, int first)
{
    (void)step_bytes, (void)first;
    return (words)four_centroids(entries, indices, index_bits);
}

#include "kernels/matvec/rounded_loops.h"

void nw_install_rounded_avx2(nw_matvec_kernels *kernels)
{
    install_rounded_kernels(kernels);
}
