/* The integer kernels on AVX-512, with VNNI where the CPU has it. */
#include <immintrin.h>
#include <stdint.h>

typedef __m512i integers;
enum { TILE_ROWS = 8 };

static inline integers load_integers(const void *from)
{
    return _mm512_loadu_si512(from);
}

static inline integers splat_four(const int8_t *bytes)
{
    return _mm512_broadcastd_epi32(_mm_loadu_si32(bytes));
}

static inline integers multiply_bytes(integers right, integers left)
{
    return _mm512_maddubs_epi16(right, left);
}

static inline integers add_shorts(integers first, integers second)
{
    return _mm512_add_epi16(first, second);
}

static inline integers add_widened(integers sums, integers shorts)
{
    return _mm512_add_epi32(sums, _mm512_madd_epi16(shorts, _mm512_set1_epi16(1)));
}

#include "kernels/integer/pairs.h"

__attribute__((target("avx512vnni"))) static void multiply_by_vnni(int64_t depth, const int8_t *left,
                                                                   const uint8_t *right, int32_t *sums)
{
    for (ptrdiff_t top = 0; top < NW_PANEL; top += TILE_ROWS) {
        integers tile[2 * TILE_ROWS];
#pragma GCC unroll 16
        for (ptrdiff_t at = 0; at < (ptrdiff_t)2 * TILE_ROWS; at++)
            tile[at] = load_integers(sums + top * NW_PANEL + 16 * at);
        for (int64_t at = 0; at < depth * NW_PANEL; at += (int64_t)4 * NW_PANEL) {
            const integers low = load_integers(right + at), high = load_integers(right + at + sizeof low);
            /* The next call takes the stretch after this one, of which each tile fetches a quarter. */
            __builtin_prefetch((top < 2 * (ptrdiff_t)TILE_ROWS ? (const int8_t *)right : left) +
                               depth * NW_PANEL + at + top / TILE_ROWS % 2 * sizeof low);
#pragma GCC unroll 8
            for (ptrdiff_t row = 0; row < TILE_ROWS; row++) {
                /* GCC 12 would copy each sum to another register and back. */
                const integers weights = splat_four(left + at + 4 * (top + row));
                __asm__("vpdpbusd %2, %1, %0" : "+v"(tile[2 * row]) : "v"(low), "v"(weights));
                __asm__("vpdpbusd %2, %1, %0" : "+v"(tile[2 * row + 1]) : "v"(high), "v"(weights));
            }
        }
#pragma GCC unroll 16
        for (ptrdiff_t at = 0; at < (ptrdiff_t)2 * TILE_ROWS; at++)
            _mm512_storeu_si512(sums + top * NW_PANEL + 16 * at, tile[at]);
    }
}

void nw_install_integer_avx512(nw_kernel_table *table)
{
    install_without_vnni(&table->integer);
    if (__builtin_cpu_supports("avx512vnni")) {
        table->integer.multiply = multiply_by_vnni;
        table->integer.marks_pay = false;
    }
}
