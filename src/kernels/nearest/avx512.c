/* The search in AVX-512: a vector is one register. */
#include <immintrin.h>
#include <stdbool.h>
#include <stdint.h>

typedef __m512 lanes;

static inline lanes lanes_all(float value)
{
    return _mm512_set1_ps(value);
}

static inline lanes lanes_load(const float *values)
{
    return _mm512_loadu_ps(values);
}

static inline void lanes_store(float *values, lanes a)
{
    _mm512_storeu_ps(values, a);
}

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

static inline lanes lanes_max(lanes a, lanes b)
{
    return _mm512_max_ps(a, b);
}

static inline lanes lanes_add_square(lanes sum, lanes a)
{
    return _mm512_fmadd_ps(a, a, sum);
}

static inline lanes lanes_where_less(lanes a, lanes b, lanes then, lanes otherwise)
{
    return _mm512_mask_mov_ps(otherwise, _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ), then);
}

static inline float lanes_least(lanes a)
{
    return _mm512_reduce_min_ps(a);
}

static inline unsigned lanes_at_most(lanes a, lanes b)
{
    return _mm512_cmp_ps_mask(a, b, _CMP_LE_OQ);
}

static inline bool lanes_any_at_most(lanes a, lanes b)
{
    return lanes_at_most(a, b) != 0;
}

static inline unsigned lanes_at_most_unless(lanes a, lanes b, lanes c, lanes d)
{
    return _mm512_mask_cmp_ps_mask(_mm512_cmp_ps_mask(c, d, _CMP_NEQ_OQ), a, b, _CMP_LE_OQ);
}

static inline int lanes_append(void *list, unsigned mask, uint32_t base, int shift)
{
    __m512i numbers = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    __m512i words = _mm512_add_epi32(_mm512_slli_epi32(numbers, shift), _mm512_set1_epi32((int)base));
    /* Compressing straight to memory is very slow on Zen 4. */
    _mm512_storeu_si512(list, _mm512_mask_compress_epi32(words, (__mmask16)mask, words));
    return __builtin_popcount(mask);
}

#include "kernels/nearest/search.h"

void nw_tree_search_avx512(const nw_tree *tree, const nw_queries *queries)
{
    search(tree, queries);
}
