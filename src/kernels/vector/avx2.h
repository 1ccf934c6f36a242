/* The vector primitives on AVX2. reference.h says what each does. */
#pragma once

#include <immintrin.h>
#include <stdint.h>

typedef float vector __attribute__((vector_size(32)));
typedef uint32_t words __attribute__((vector_size(32)));
typedef __m256d doubles;
enum { LANES = 8 };

static inline __m256i first_lanes(int64_t count)
{
    return _mm256_cmpgt_epi32(_mm256_set1_epi32((int)count), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
}

static inline vector splat(float value)
{
    return _mm256_set1_ps(value);
}

static inline vector load(const float *from)
{
    return _mm256_loadu_ps(from);
}

static inline void store(float *to, vector value)
{
    _mm256_storeu_ps(to, value);
}

static inline vector load_few(const float *from, int64_t count)
{
    return _mm256_maskload_ps(from, first_lanes(count));
}

static inline void store_few(float *to, int64_t count, vector value)
{
    _mm256_maskstore_ps(to, first_lanes(count), value);
}

static inline vector load_bf16(const uint16_t *from)
{
    return _mm256_castsi256_ps(
        _mm256_slli_epi32(_mm256_cvtepu16_epi32(_mm_loadu_si128((const void *)from)), 16));
}

static inline vector load_f16(const uint16_t *from)
{
    return _mm256_cvtph_ps(_mm_loadu_si128((const void *)from));
}

/* Counts the set bits below each lane by multiplying, since pext and pdep are very slow on Zen 2. */
static inline vector spread(vector packed, unsigned mask)
{
    const uint64_t ones = 0x0101010101010101;
    uint64_t kept = ((mask * ones & 0x8040201008040201) + 0x7F * ones) >> 7 & ones;
    __m256i sources = _mm256_cvtepi8_epi32(_mm_cvtsi64_si128((int64_t)(kept * ones - kept)));
    __m256i wanted = _mm256_cvtepi8_epi32(_mm_cvtsi64_si128((int64_t)(kept * 0xFF)));
    return _mm256_and_ps(_mm256_permutevar8x32_ps(packed, sources), _mm256_castsi256_ps(wanted));
}

static inline vector multiply_add(vector a, vector b, vector c)
{
    return _mm256_fmadd_ps(a, b, c);
}

static inline vector maximum(vector a, vector b)
{
    return _mm256_max_ps(a, b);
}

static inline vector minimum(vector a, vector b)
{
    return _mm256_min_ps(a, b);
}

static inline vector square_root(vector x)
{
    return _mm256_sqrt_ps(x);
}

static inline vector pick_entry(const float table[8], words index)
{
    return _mm256_permutevar8x32_ps(load(table), (__m256i)index);
}

static inline vector where_less(vector a, vector b, vector then, vector otherwise)
{
    return _mm256_blendv_ps(otherwise, then, _mm256_cmp_ps(a, b, _CMP_LT_OQ));
}

static inline vector nearest_integer(vector x)
{
    return _mm256_round_ps(x, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
}

static inline vector times_power_of_two(vector x, vector exponent)
{
    __m256i biased = _mm256_add_epi32(_mm256_cvtps_epi32(exponent), _mm256_set1_epi32(127));
    return x * _mm256_castsi256_ps(_mm256_slli_epi32(biased, 23));
}

static inline float sum_lanes(vector x)
{
    __m128 four = _mm256_castps256_ps128(x) + _mm256_extractf128_ps(x, 1);
    return (four[0] + four[2]) + (four[1] + four[3]);
}

static inline vector sum_as_lanes(const vector parts[LANES])
{
    return ((parts[0] + parts[4]) + (parts[2] + parts[6])) + ((parts[1] + parts[5]) + (parts[3] + parts[7]));
}

static inline doubles add_lane_squares(vector x, doubles sums)
{
    doubles low = _mm256_cvtps_pd(_mm256_castps256_ps128(x)),
            high = _mm256_cvtps_pd(_mm256_extractf128_ps(x, 1));
    return sums + _mm256_fmadd_pd(high, high, low * low);
}

static inline double sum_doubles(doubles x)
{
    return (x[0] + x[2]) + (x[1] + x[3]);
}

static inline void transpose_lanes(vector rows[LANES])
{
    vector pairs[LANES], fours[LANES];
    for (int i = 0; i < LANES; i += 2) {
        pairs[i] = _mm256_unpacklo_ps(rows[i], rows[i + 1]);
        pairs[i + 1] = _mm256_unpackhi_ps(rows[i], rows[i + 1]);
    }
    for (int i = 0; i < LANES; i += 2) {
        int first = i / 4 * 4 + i / 2 % 2;
        fours[i] = _mm256_shuffle_ps(pairs[first], pairs[first + 2], 0x44);
        fours[i + 1] = _mm256_shuffle_ps(pairs[first], pairs[first + 2], 0xEE);
    }
    for (int i = 0; i < LANES / 2; i++) {
        rows[i] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x20);
        rows[i + 4] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x31);
    }
}
