/* The search in AVX2: a vector is two registers. */
#include <immintrin.h>
#include <stdbool.h>
#include <stdint.h>

typedef struct {
    __m256 low, high;
} lanes;

/* For each 8-bit mask, the positions of its set bits, one to a byte. */
#define WITH_BIT(mask, bit, above) (((mask) >> (bit)&1 ? 256 : 1) * (above) + ((mask) >> (bit)&1 ? (bit) : 0))
#define UPPER_BITS(mask) (WITH_BIT(mask, 4, WITH_BIT(mask, 5, WITH_BIT(mask, 6, WITH_BIT(mask, 7, 0ULL)))))
#define SET_BITS(mask) WITH_BIT(mask, 1, WITH_BIT(mask, 2, WITH_BIT(mask, 3, UPPER_BITS(mask))))
#define MASKS_1(first) WITH_BIT(first, 0, SET_BITS(first))
#define MASKS_4(first) MASKS_1(first), MASKS_1((first) + 1), MASKS_1((first) + 2), MASKS_1((first) + 3)
#define MASKS_16(first) MASKS_4(first), MASKS_4((first) + 4), MASKS_4((first) + 8), MASKS_4((first) + 12)
#define MASKS_64(first)                                                                                      \
    MASKS_16(first), MASKS_16((first) + 16), MASKS_16((first) + 32), MASKS_16((first) + 48)
static const uint64_t set_bits[256] = {MASKS_64(0), MASKS_64(64), MASKS_64(128), MASKS_64(192)};

static inline lanes lanes_all(float value)
{
    return (lanes){_mm256_set1_ps(value), _mm256_set1_ps(value)};
}

static inline lanes lanes_load(const float *values)
{
    return (lanes){_mm256_loadu_ps(values), _mm256_loadu_ps(values + 8)};
}

static inline void lanes_store(float *values, lanes a)
{
    _mm256_storeu_ps(values, a.low);
    _mm256_storeu_ps(values + 8, a.high);
}

static inline lanes lanes_subtract(lanes a, lanes b)
{
    return (lanes){_mm256_sub_ps(a.low, b.low), _mm256_sub_ps(a.high, b.high)};
}

static inline lanes lanes_multiply(lanes a, lanes b)
{
    return (lanes){_mm256_mul_ps(a.low, b.low), _mm256_mul_ps(a.high, b.high)};
}

static inline lanes lanes_min(lanes a, lanes b)
{
    return (lanes){_mm256_min_ps(a.low, b.low), _mm256_min_ps(a.high, b.high)};
}

static inline lanes lanes_max(lanes a, lanes b)
{
    return (lanes){_mm256_max_ps(a.low, b.low), _mm256_max_ps(a.high, b.high)};
}

static inline lanes lanes_add_square(lanes sum, lanes a)
{
    return (lanes){_mm256_fmadd_ps(a.low, a.low, sum.low), _mm256_fmadd_ps(a.high, a.high, sum.high)};
}

static inline lanes lanes_where_less(lanes a, lanes b, lanes then, lanes otherwise)
{
    return (lanes){_mm256_blendv_ps(otherwise.low, then.low, _mm256_cmp_ps(a.low, b.low, _CMP_LT_OQ)),
                   _mm256_blendv_ps(otherwise.high, then.high, _mm256_cmp_ps(a.high, b.high, _CMP_LT_OQ))};
}

static inline float lanes_least(lanes a)
{
    __m256 eight = _mm256_min_ps(a.low, a.high);
    __m128 four = _mm_min_ps(_mm256_castps256_ps128(eight), _mm256_extractf128_ps(eight, 1));
    __m128 two = _mm_min_ps(four, _mm_movehl_ps(four, four));
    return _mm_cvtss_f32(_mm_min_ss(two, _mm_movehdup_ps(two)));
}

static inline unsigned signs(__m256 low, __m256 high)
{
    return (unsigned)_mm256_movemask_ps(low) | (unsigned)_mm256_movemask_ps(high) << 8;
}

static inline unsigned lanes_at_most(lanes a, lanes b)
{
    return signs(_mm256_cmp_ps(a.low, b.low, _CMP_LE_OQ), _mm256_cmp_ps(a.high, b.high, _CMP_LE_OQ));
}

static inline bool lanes_any_at_most(lanes a, lanes bound)
{
    return _mm256_movemask_ps(_mm256_cmp_ps(_mm256_min_ps(a.low, a.high), bound.low, _CMP_LE_OQ)) != 0;
}

static inline unsigned lanes_at_most_unless(lanes a, lanes b, lanes c, lanes d)
{
    return signs(
        _mm256_and_ps(_mm256_cmp_ps(a.low, b.low, _CMP_LE_OQ), _mm256_cmp_ps(c.low, d.low, _CMP_NEQ_OQ)),
        _mm256_and_ps(_mm256_cmp_ps(a.high, b.high, _CMP_LE_OQ), _mm256_cmp_ps(c.high, d.high, _CMP_NEQ_OQ)));
}

static inline int append_eight(uint32_t *list, unsigned mask, __m256i base, int shift)
{
    __m256i numbers = _mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)&set_bits[mask]));
    _mm256_storeu_si256((__m256i *)list, _mm256_add_epi32(_mm256_slli_epi32(numbers, shift), base));
    return __builtin_popcount(mask);
}

static inline int lanes_append(void *list, unsigned mask, uint32_t base, int shift)
{
    __m256i low = _mm256_set1_epi32((int)base), high = _mm256_add_epi32(low, _mm256_set1_epi32(8 << shift));
    int count = append_eight(list, mask & 255, low, shift);
    return count + append_eight((uint32_t *)list + count, mask >> 8, high, shift);
}

#include "kernels/nearest/search.h"

void nw_tree_search_avx2(const nw_tree *tree, const nw_queries *queries)
{
    search(tree, queries);
}
