/* The vector primitives on AVX-512. reference.h says what each does. */
#pragma once

#include <immintrin.h>
#include <stdint.h>

typedef float vector __attribute__((vector_size(64)));
typedef uint32_t words __attribute__((vector_size(64)));
typedef __m512d doubles;
enum { LANES = 16 };

static inline __mmask16 first_lanes(int64_t count)
{
    return (__mmask16)((1U << count) - 1);
}

static inline vector splat(float value)
{
    return _mm512_set1_ps(value);
}

static inline vector load(const float *from)
{
    return _mm512_loadu_ps(from);
}

static inline void store(float *to, vector value)
{
    _mm512_storeu_ps(to, value);
}

static inline vector load_few(const float *from, int64_t count)
{
    return _mm512_maskz_loadu_ps(first_lanes(count), from);
}

static inline void store_few(float *to, int64_t count, vector value)
{
    _mm512_mask_storeu_ps(to, first_lanes(count), value);
}

static inline vector load_bf16(const uint16_t *from)
{
    return _mm512_castsi512_ps(
        _mm512_slli_epi32(_mm512_cvtepu16_epi32(_mm256_loadu_si256((const void *)from)), 16));
}

static inline vector load_f16(const uint16_t *from)
{
    return _mm512_cvtph_ps(_mm256_loadu_si256((const void *)from));
}

static inline vector spread(vector packed, unsigned mask)
{
    return _mm512_maskz_expand_ps((__mmask16)mask, packed);
}

static inline vector multiply_add(vector a, vector b, vector c)
{
    return _mm512_fmadd_ps(a, b, c);
}

static inline vector maximum(vector a, vector b)
{
    return _mm512_max_ps(a, b);
}

static inline vector minimum(vector a, vector b)
{
    return _mm512_min_ps(a, b);
}

static inline vector square_root(vector x)
{
    return _mm512_sqrt_ps(x);
}

static inline vector pick_entry(const float table[8], words index)
{
    return _mm512_permutexvar_ps((__m512i)index, load_few(table, 8));
}

static inline vector where_less(vector a, vector b, vector then, vector otherwise)
{
    return _mm512_mask_blend_ps(_mm512_cmp_ps_mask(a, b, _CMP_LT_OQ), otherwise, then);
}

static inline vector nearest_integer(vector x)
{
    return _mm512_roundscale_ps(x, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
}

static inline vector times_power_of_two(vector x, vector exponent)
{
    return _mm512_scalef_ps(x, exponent);
}

static inline float sum_lanes(vector x)
{
    const __m256 eight = _mm512_castps512_ps256(x) + _mm512_extractf32x8_ps(x, 1);
    const __m128 four = _mm256_castps256_ps128(eight) + _mm256_extractf128_ps(eight, 1),
                 two = four + _mm_movehl_ps(four, four);
    return two[0] + two[1];
}

static inline vector sum_as_lanes(vector parts[LANES])
{
#pragma GCC unroll 4
    for (int half = LANES / 2; half > 0; half /= 2)
#pragma GCC unroll 8
        for (int i = 0; i < half; i++)
            parts[i] += parts[i + half];
    return parts[0];
}

static inline doubles add_lane_squares(vector x, doubles sums)
{
    doubles low = _mm512_cvtps_pd(_mm512_castps512_ps256(x)),
            high = _mm512_cvtps_pd(_mm512_extractf32x8_ps(x, 1));
    return sums + _mm512_fmadd_pd(high, high, low * low);
}

static inline double sum_doubles(doubles x)
{
    return _mm512_reduce_add_pd(x);
}

/* Four perfect shuffles. */
static inline void transpose_lanes(vector rows[LANES])
{
    const __m512i low = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
    const __m512i high = _mm512_add_epi32(low, _mm512_set1_epi32(LANES / 2));
#pragma GCC unroll 4
    for (int round = 0; round < 4; round++) {
        vector shuffled[LANES];
#pragma GCC unroll 16
        for (int i = 0; i < LANES; i++)
            shuffled[i] = _mm512_permutex2var_ps(rows[i / 2], i % 2 ? high : low, rows[i / 2 + LANES / 2]);
#pragma GCC unroll 16
        for (int i = 0; i < LANES; i++)
            rows[i] = shuffled[i];
    }
}
