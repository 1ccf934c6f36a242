#include <immintrin.h>

#include "kernels/table.h"

static inline void add_four(int64_t *totals, __m256i terms)
{
    _mm256_storeu_si256((__m256i *)totals, _mm256_add_epi64(terms, _mm256_loadu_si256((__m256i *)totals)));
}

static void add_totals(const nw_total_units *units, const float *points, const uint16_t *indices,
                       int64_t count, int64_t *totals)
{
    /* Adding this rounds a product to a whole number, and leaves it in the low bits. */
    const __m256d rounder = _mm256_set1_pd(0x1.8p52);
    const nw_total_units own = *units;
    const int64_t half = nw_totals_half(own.dim), ahead = 12;
    for (int64_t i = 0; i < count; i++) {
        /* The table is larger than the first-level cache, and its rows come in no order. */
        const int64_t *upcoming = totals + 2 * half * indices[nw_min(i + ahead, count - 1)];
        __builtin_prefetch(upcoming, 1);
        __builtin_prefetch(upcoming + half, 1);
        int64_t *total = totals + 2 * half * indices[i];
        for (int j = 0; j < own.dim; j += 4) {
            __m128i present = _mm_cmpgt_epi32(_mm_set1_epi32(own.dim - j), _mm_setr_epi32(0, 1, 2, 3));
            __m256d values = _mm256_cvtps_pd(_mm_maskload_ps(points + i * own.dim + j, present));
            __m256d rounded = _mm256_add_pd(_mm256_mul_pd(values, _mm256_loadu_pd(own.factors + j)), rounder);
            add_four(total + j, _mm256_sub_epi64(_mm256_castpd_si256(rounded), _mm256_castpd_si256(rounder)));
            add_four(total + half + j, _mm256_loadu_si256((const __m256i *)(own.weights + j)));
        }
    }
}

void nw_install_totals_avx2(nw_kernel_table *table)
{
    table->add_totals = add_totals;
}
