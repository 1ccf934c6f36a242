/* The integer kernels on AVX2. */
#include <immintrin.h>
#include <stdint.h>

typedef __m256i integers;
enum { TILE_ROWS = 4 };

static inline integers load_integers(const void *from)
{
    return _mm256_loadu_si256(from);
}

static inline integers splat_four(const int8_t *bytes)
{
    return _mm256_broadcastd_epi32(_mm_loadu_si32(bytes));
}

static inline integers add_widened(integers sums, integers shorts)
{
    return _mm256_add_epi32(sums, _mm256_madd_epi16(shorts, _mm256_set1_epi16(1)));
}

#include "kernels/integer/attention_tile.h"
#include "kernels/integer/pairs.h"

void nw_install_integer_avx2(nw_kernel_table *table)
{
    install_without_vnni(&table->integer);
    install_attention_loops(&table->integer, multiply_keys, multiply_values);
}
