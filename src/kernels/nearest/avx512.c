/* The search in AVX-512: a vector is one register. */
#include "kernels/vector/avx512.h"

#include "kernels/nearest/tree.h"

typedef vector lanes;

#define lanes_all splat
#define lanes_load load
#define lanes_store store
#define lanes_max maximum
#define lanes_where_less where_less

static inline lanes lanes_subtract(lanes a, lanes b)
{
    return _mm512_sub_ps(a, b);
}

static inline lanes lanes_multiply(lanes a, lanes b)
{
    return _mm512_mul_ps(a, b);
}

static inline lanes lanes_min(lanes a, lanes b)
{
    return _mm512_min_ps(a, b);
}

static inline lanes lanes_add_product(lanes sum, lanes a, lanes b)
{
    return _mm512_fmadd_ps(a, b, sum);
}

static inline lanes lanes_subtract_product(lanes sum, lanes a, lanes b)
{
    return _mm512_fnmadd_ps(a, b, sum);
}

static inline lanes lanes_pin(lanes a)
{
    __asm__ volatile("" : "+v"(a));
    return a;
}

static inline lanes lanes_pick(const float *table, int64_t size, lanes positions)
{
    __m512i numbers = _mm512_cvttps_epi32(positions), step = _mm512_set1_epi32(FANOUT);
    lanes picked = _mm512_permutexvar_ps(numbers, lanes_load(table));
    for (int64_t first = FANOUT; first < size; first += FANOUT) {
        __mmask16 later = _mm512_cmpge_epi32_mask(numbers, step);
        picked = _mm512_mask_permutexvar_ps(picked, later, numbers, lanes_load(table + first));
        numbers = _mm512_sub_epi32(numbers, step);
    }
    return picked;
}

static inline void lanes_load_four(const float *const *rows, int first, lanes *four)
{
    lanes quads[4];
    for (int i = 0; i < 4; i++) {
        quads[i] = _mm512_castps128_ps512(_mm_loadu_ps(rows[i] + first));
        quads[i] = _mm512_insertf32x4(quads[i], _mm_loadu_ps(rows[4 + i] + first), 1);
        quads[i] = _mm512_insertf32x4(quads[i], _mm_loadu_ps(rows[8 + i] + first), 2);
        quads[i] = _mm512_insertf32x4(quads[i], _mm_loadu_ps(rows[12 + i] + first), 3);
    }
    lanes even[2] = {_mm512_shuffle_ps(quads[0], quads[1], 0x88),
                     _mm512_shuffle_ps(quads[2], quads[3], 0x88)};
    lanes odd[2] = {_mm512_shuffle_ps(quads[0], quads[1], 0xDD), _mm512_shuffle_ps(quads[2], quads[3], 0xDD)};
    four[0] = _mm512_shuffle_ps(even[0], even[1], 0x88);
    four[1] = _mm512_shuffle_ps(odd[0], odd[1], 0x88);
    four[2] = _mm512_shuffle_ps(even[0], even[1], 0xDD);
    four[3] = _mm512_shuffle_ps(odd[0], odd[1], 0xDD);
}

static inline lanes lanes_low_bits(lanes a)
{
    return _mm512_cvtepi32_ps(_mm512_and_si512(_mm512_castps_si512(a), _mm512_set1_epi32(COORDINATE_MASK)));
}

/* Within each quarter: the lesser of each of a's pairs of neighbours, then of b's. */
static inline lanes fold(lanes a, lanes b)
{
    return _mm512_min_ps(_mm512_shuffle_ps(a, b, 0x88), _mm512_shuffle_ps(a, b, 0xDD));
}

static inline void lanes_least_of_four(const lanes *four, float *least)
{
    lanes quarters = fold(fold(four[0], four[1]), fold(four[2], four[3]));
    __m256 halves = _mm256_min_ps(_mm512_castps512_ps256(quarters), _mm512_extractf32x8_ps(quarters, 1));
    _mm_storeu_ps(least, _mm_min_ps(_mm256_castps256_ps128(halves), _mm256_extractf128_ps(halves, 1)));
}

static inline unsigned lanes_at_most(lanes a, lanes b)
{
    return _mm512_cmp_ps_mask(a, b, _CMP_LE_OQ);
}

static inline unsigned lanes_any_at_most(lanes a, float bound)
{
    return lanes_at_most(a, lanes_all(bound));
}

static inline unsigned lanes_at_most_unless(lanes a, lanes b, lanes c, lanes d)
{
    return _mm512_mask_cmp_ps_mask(_mm512_cmp_ps_mask(c, d, _CMP_NEQ_OQ), a, b, _CMP_LE_OQ);
}

static inline int compress(nw_visit *list, unsigned mask, __m512i entries)
{
    /* Compressing straight to memory is very slow on Zen 4. */
    _mm512_storeu_si512(list, _mm512_mask_compress_epi32(entries, (__mmask16)mask, entries));
    return __builtin_popcount(mask);
}

static inline int lanes_list(nw_visit *list, unsigned mask, int first)
{
    __m512i numbers = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    return compress(list, mask, _mm512_add_epi32(numbers, _mm512_set1_epi32(first)));
}

static inline int lanes_pair_with(nw_visit *list, const nw_visit *entries, int leaf)
{
    __m512i all = _mm512_loadu_si512(entries);
    __mmask16 near = _mm512_test_epi32_mask(all, _mm512_set1_epi32((int)(0x10000U << (leaf % FANOUT))));
    return compress(list, near, _mm512_mask_mov_epi16(all, 0xAAAAAAAA, _mm512_set1_epi16((short)leaf)));
}

static inline int lanes_keep(nw_visit *list, const nw_visit *entries, const uint16_t *flags)
{
    __m256i all = _mm256_loadu_si256((const __m256i *)flags);
    return compress(list, _mm256_test_epi16_mask(all, all), _mm512_loadu_si512(entries));
}

#include "kernels/nearest/search.h"

void nw_install_search_avx512(nw_kernel_table *table)
{
    table->search = search;
}
