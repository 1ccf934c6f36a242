/* The search in AVX2: a vector is two registers. */
#include <immintrin.h>

#include "kernels/nearest/tree.h"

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

static inline lanes lanes_add_product(lanes sum, lanes a, lanes b)
{
    return (lanes){_mm256_fmadd_ps(a.low, b.low, sum.low), _mm256_fmadd_ps(a.high, b.high, sum.high)};
}

static inline lanes lanes_subtract_product(lanes sum, lanes a, lanes b)
{
    return (lanes){_mm256_fnmadd_ps(a.low, b.low, sum.low), _mm256_fnmadd_ps(a.high, b.high, sum.high)};
}

static inline lanes lanes_pin(lanes a)
{
    __asm__ volatile("" : "+x"(a.low), "+x"(a.high));
    return a;
}

static inline __m256 pick_eight(const float *table, int64_t size, __m256 positions)
{
    __m256i numbers = _mm256_cvttps_epi32(positions);
    if (size > 64)
        return _mm256_i32gather_ps(table, numbers, sizeof(float));
    __m256 picked = _mm256_permutevar8x32_ps(_mm256_loadu_ps(table), numbers);
    for (int64_t first = 8; first < size; first += 8) {
        numbers = _mm256_sub_epi32(numbers, _mm256_set1_epi32(8));
        picked = _mm256_blendv_ps(_mm256_permutevar8x32_ps(_mm256_loadu_ps(table + first), numbers), picked,
                                  _mm256_castsi256_ps(numbers));
    }
    return picked;
}

static inline lanes lanes_pick(const float *table, int64_t size, lanes positions)
{
    return (lanes){pick_eight(table, size, positions.low), pick_eight(table, size, positions.high)};
}

static inline void transpose_eight(const float *const *rows, int first, __m256 *four)
{
    __m256 quads[4];
    for (int i = 0; i < 4; i++)
        quads[i] = _mm256_set_m128(_mm_loadu_ps(rows[4 + i] + first), _mm_loadu_ps(rows[i] + first));
    __m256 even[2] = {_mm256_shuffle_ps(quads[0], quads[1], 0x88),
                      _mm256_shuffle_ps(quads[2], quads[3], 0x88)};
    __m256 odd[2] = {_mm256_shuffle_ps(quads[0], quads[1], 0xDD),
                     _mm256_shuffle_ps(quads[2], quads[3], 0xDD)};
    four[0] = _mm256_shuffle_ps(even[0], even[1], 0x88);
    four[1] = _mm256_shuffle_ps(odd[0], odd[1], 0x88);
    four[2] = _mm256_shuffle_ps(even[0], even[1], 0xDD);
    four[3] = _mm256_shuffle_ps(odd[0], odd[1], 0xDD);
}

static inline void lanes_load_four(const float *const *rows, int first, lanes *four)
{
    __m256 low[4], high[4];
    transpose_eight(rows, first, low);
    transpose_eight(rows + 8, first, high);
    for (int i = 0; i < 4; i++)
        four[i] = (lanes){low[i], high[i]};
}

static inline lanes lanes_low_bits(lanes a)
{
    __m256i mask = _mm256_set1_epi32(COORDINATE_MASK);
    return (lanes){_mm256_cvtepi32_ps(_mm256_and_si256(_mm256_castps_si256(a.low), mask)),
                   _mm256_cvtepi32_ps(_mm256_and_si256(_mm256_castps_si256(a.high), mask))};
}

static inline lanes lanes_where_less(lanes a, lanes b, lanes then, lanes otherwise)
{
    return (lanes){_mm256_blendv_ps(otherwise.low, then.low, _mm256_cmp_ps(a.low, b.low, _CMP_LT_OQ)),
                   _mm256_blendv_ps(otherwise.high, then.high, _mm256_cmp_ps(a.high, b.high, _CMP_LT_OQ))};
}

/* Within each half: the lesser of each of a's pairs of neighbours, then of b's. */
static inline __m256 fold(__m256 a, __m256 b)
{
    return _mm256_min_ps(_mm256_shuffle_ps(a, b, 0x88), _mm256_shuffle_ps(a, b, 0xDD));
}

static inline void lanes_least_of_four(const lanes *four, float *least)
{
    __m256 eights[4];
    for (int i = 0; i < 4; i++)
        eights[i] = _mm256_min_ps(four[i].low, four[i].high);
    __m256 halves = fold(fold(eights[0], eights[1]), fold(eights[2], eights[3]));
    _mm_storeu_ps(least, _mm_min_ps(_mm256_castps256_ps128(halves), _mm256_extractf128_ps(halves, 1)));
}

static inline unsigned signs(__m256 low, __m256 high)
{
    return (unsigned)_mm256_movemask_ps(low) | (unsigned)_mm256_movemask_ps(high) << 8;
}

static inline unsigned lanes_at_most(lanes a, lanes b)
{
    return signs(_mm256_cmp_ps(a.low, b.low, _CMP_LE_OQ), _mm256_cmp_ps(a.high, b.high, _CMP_LE_OQ));
}

static inline unsigned lanes_any_at_most(lanes a, float bound)
{
    __m256 least = _mm256_min_ps(a.low, a.high);
    return (unsigned)_mm256_movemask_ps(_mm256_cmp_ps(least, _mm256_set1_ps(bound), _CMP_LE_OQ));
}

static inline unsigned lanes_at_most_unless(lanes a, lanes b, lanes c, lanes d)
{
    return signs(
        _mm256_and_ps(_mm256_cmp_ps(a.low, b.low, _CMP_LE_OQ), _mm256_cmp_ps(c.low, d.low, _CMP_NEQ_OQ)),
        _mm256_and_ps(_mm256_cmp_ps(a.high, b.high, _CMP_LE_OQ), _mm256_cmp_ps(c.high, d.high, _CMP_NEQ_OQ)));
}

static inline __m256i set_lanes(unsigned mask)
{
    return _mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)&set_bits[mask]));
}

static inline int list_eight(nw_visit *list, unsigned mask, int first)
{
    _mm256_storeu_si256((__m256i *)list, _mm256_add_epi32(set_lanes(mask), _mm256_set1_epi32(first)));
    return __builtin_popcount(mask);
}

static inline int lanes_list(nw_visit *list, unsigned mask, int first)
{
    int count = list_eight(list, mask & 255, first);
    return count + list_eight(list + count, mask >> 8, first + 8);
}

static inline int compress(nw_visit *list, unsigned mask, __m256i entries)
{
    _mm256_storeu_si256((__m256i *)list, _mm256_permutevar8x32_epi32(entries, set_lanes(mask)));
    return __builtin_popcount(mask);
}

static inline int pair_eight(nw_visit *list, const nw_visit *entries, int leaf)
{
    __m256i all = _mm256_loadu_si256((const __m256i *)entries);
    __m256i as_sign = _mm256_sllv_epi32(all, _mm256_set1_epi32(FANOUT - 1 - leaf % FANOUT));
    unsigned near = (unsigned)_mm256_movemask_ps(_mm256_castsi256_ps(as_sign));
    return compress(list, near, _mm256_blend_epi16(all, _mm256_set1_epi16((short)leaf), 0xAA));
}

static inline int lanes_pair_with(nw_visit *list, const nw_visit *entries, int leaf)
{
    int count = pair_eight(list, entries, leaf);
    return count + pair_eight(list + count, entries + 8, leaf);
}

static inline int lanes_keep(nw_visit *list, const nw_visit *entries, const uint16_t *flags)
{
    __m128i bytes =
        _mm_packs_epi16(_mm_loadu_si128((const __m128i *)flags), _mm_loadu_si128((const __m128i *)flags + 1));
    unsigned mask = (unsigned)_mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_setzero_si128())) ^ 0xFFFF;
    int count = compress(list, mask & 255, _mm256_loadu_si256((const __m256i *)entries));
    return count + compress(list + count, mask >> 8, _mm256_loadu_si256((const __m256i *)entries + 1));
}

#include "kernels/nearest/search.h"

void nw_install_search_avx2(nw_kernel_table *table)
{
    table->search = search;
}
