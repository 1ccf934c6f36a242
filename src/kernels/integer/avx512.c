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

static inline integers add_widened(integers sums, integers shorts)
{
    return _mm512_add_epi32(sums, _mm512_madd_epi16(shorts, _mm512_set1_epi16(1)));
}

#include "kernels/integer/attention_tile.h"
#include "kernels/integer/pairs.h"

#define WITH_VNNI __attribute__((target("avx512vnni")))
#define INLINE_VNNI static inline __attribute__((always_inline, target("avx512vnni")))

/* With the intrinsic, GCC 12 would copy each sum to another register and back. */
INLINE_VNNI integers add_products(integers sums, integers unsigned_bytes, integers signed_bytes)
{
    __asm__ volatile("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(unsigned_bytes), "v"(signed_bytes));
    return sums;
}

/* The next call takes the stretch after this one, of which each tile fetches a quarter. */
static inline const int8_t *next_quarter(int64_t depth, const int8_t *left, const uint8_t *right,
                                         ptrdiff_t top)
{
    return (top < 2 * (ptrdiff_t)TILE_ROWS ? (const int8_t *)right : left) + depth * NW_PANEL +
           top / TILE_ROWS % 2 * sizeof(integers);
}

WITH_VNNI static void multiply_by_vnni(int64_t depth, const int8_t *left, const uint8_t *right, int32_t *sums)
{
    for (ptrdiff_t top = 0; top < NW_PANEL; top += TILE_ROWS) {
        const int8_t *upcoming = next_quarter(depth, left, right, top);
        integers tile[2 * TILE_ROWS];
#pragma GCC unroll 16
        for (ptrdiff_t at = 0; at < (ptrdiff_t)2 * TILE_ROWS; at++)
            tile[at] = load_integers(sums + top * NW_PANEL + WIDTH * at);
        for (int64_t at = 0; at < depth * NW_PANEL; at += STEP) {
            const integers low = load_integers(right + at), high = load_integers(right + at + sizeof low);
            __builtin_prefetch(upcoming + at);
#pragma GCC unroll 8
            for (ptrdiff_t row = 0; row < TILE_ROWS; row++) {
                const integers weights = splat_four(left + at + 4 * (top + row));
                tile[2 * row] = add_products(tile[2 * row], low, weights);
                tile[2 * row + 1] = add_products(tile[2 * row + 1], high, weights);
            }
        }
#pragma GCC unroll 16
        for (ptrdiff_t at = 0; at < (ptrdiff_t)2 * TILE_ROWS; at++)
            _mm512_storeu_si512(sums + top * NW_PANEL + WIDTH * at, tile[at]);
    }
}

/* Winograd's inner product folds two steps into one product of sums, which fit a byte since values take 7
 * bits:
 *
 *   a1 b1 + a2 b2 = (b1 + a2 + 64)(b2 + a1 - 64) - (a2 + 64)(a1 - 64) - (b1 + 64)(b2 - 64) - 64^2
 *
 * The terms that are taken away each belong to one lane. It pays on cores that add bytes in other units than
 * they multiply in, as Zen 4 does. Folding two steps of every three keeps both kinds of unit busy. */
enum { FOLDED_DEPTH = 256 };

typedef struct {
    _Alignas(64) int8_t left[FOLDED_DEPTH * NW_PANEL]; /* a1 - 64 and a2 + 64, in the places of their steps */
    int32_t left_terms[NW_PANEL];
    integers right_terms[2];
    int64_t threes_end, end; /* in bytes; between them, steps go in twos */
} folding;

INLINE_VNNI void prepare_folding(int64_t depth, const int8_t *left, const uint8_t *right, folding *folded)
{
    const integers offset = _mm512_set1_epi8(NW_INTEGER_OFFSET);
    const int64_t end = depth * NW_PANEL, threes_end = end - end % ((int64_t)6 * STEP);
    const int32_t pairs = (int32_t)(threes_end / STEP / 3 + (end - threes_end) / STEP / 2);
    integers on_left[2] = {0}, on_right[2];
    on_right[0] = on_right[1] = _mm512_set1_epi32(4 * pairs * NW_INTEGER_OFFSET * NW_INTEGER_OFFSET);
    for (int64_t first = 0; first < end; first += (first < threes_end ? 3 : 2) * (int64_t)STEP)
#pragma GCC unroll 2
        for (ptrdiff_t half = 0; half < 2; half++) {
            const int64_t at = first + half * (int64_t)sizeof offset;
            const integers lowered = _mm512_sub_epi8(load_integers(left + at), offset),
                           raised = _mm512_add_epi8(load_integers(left + at + STEP), offset);
            _mm512_store_si512(folded->left + at, lowered);
            _mm512_store_si512(folded->left + at + STEP, raised);
            on_left[half] = add_products(on_left[half], raised, lowered);
            on_right[half] = add_products(on_right[half], _mm512_add_epi8(load_integers(right + at), offset),
                                          _mm512_sub_epi8(load_integers(right + at + STEP), offset));
        }
    memcpy(folded->left_terms, on_left, sizeof on_left);
    memcpy(folded->right_terms, on_right, sizeof on_right);
    folded->threes_end = threes_end;
    folded->end = end;
}

/* Two folded steps, and then a plain one if there are three. */
INLINE_VNNI void add_folded(ptrdiff_t steps, const int8_t *shifted, const int8_t *left, const uint8_t *right,
                            integers tile[2 * TILE_ROWS])
{
    integers lanes[6];
#pragma GCC unroll 6
    for (ptrdiff_t at = 0; at < 2 * steps; at++)
        lanes[at] = load_integers(right + at * sizeof *lanes);
#pragma GCC unroll 8
    for (ptrdiff_t row = 0; row < TILE_ROWS; row++) {
        const integers lowered = splat_four(shifted + 4 * row), raised = splat_four(shifted + STEP + 4 * row);
#pragma GCC unroll 2
        for (ptrdiff_t half = 0; half < 2; half++)
            tile[2 * row + half] = add_products(tile[2 * row + half], _mm512_add_epi8(lanes[half], raised),
                                                _mm512_add_epi8(lanes[2 + half], lowered));
        if (steps < 3)
            continue;
        const ptrdiff_t other = (row + TILE_ROWS / 2) % TILE_ROWS; /* whose sums are not being waited for */
        const integers weights = splat_four(left + (ptrdiff_t)2 * STEP + 4 * other);
        tile[2 * other] = add_products(tile[2 * other], lanes[4], weights);
        tile[2 * other + 1] = add_products(tile[2 * other + 1], lanes[5], weights);
    }
}

WITH_VNNI static void multiply_stretch_folded(int64_t depth, const int8_t *left, const uint8_t *right,
                                              int32_t *sums)
{
    folding folded;
    prepare_folding(depth, left, right, &folded);
    for (ptrdiff_t top = 0; top < NW_PANEL; top += TILE_ROWS) {
        const int8_t *upcoming = next_quarter(depth, left, right, top);
        integers tile[2 * TILE_ROWS];
#pragma GCC unroll 16
        for (ptrdiff_t at = 0; at < (ptrdiff_t)2 * TILE_ROWS; at++)
            tile[at] = _mm512_sub_epi32(_mm512_sub_epi32(load_integers(sums + top * NW_PANEL + WIDTH * at),
                                                         folded.right_terms[at % 2]),
                                        _mm512_set1_epi32(folded.left_terms[top + at / 2]));
        int64_t at = 0;
        for (; at < folded.threes_end; at += (int64_t)3 * STEP) {
            for (ptrdiff_t step = 0; step < 3; step++)
                __builtin_prefetch(upcoming + at + step * STEP, 0, 3);
            add_folded(3, folded.left + at + 4 * top, left + at + 4 * top, right + at, tile);
        }
        for (; at < folded.end; at += (int64_t)2 * STEP) {
            for (ptrdiff_t step = 0; step < 2; step++)
                __builtin_prefetch(upcoming + at + step * STEP, 0, 3);
            add_folded(2, folded.left + at + 4 * top, NULL, right + at, tile);
        }
#pragma GCC unroll 16
        for (ptrdiff_t i = 0; i < (ptrdiff_t)2 * TILE_ROWS; i++)
            _mm512_storeu_si512(sums + top * NW_PANEL + WIDTH * i, tile[i]);
    }
}

static void multiply_folded(int64_t depth, const int8_t *left, const uint8_t *right, int32_t *sums)
{
    for (int64_t first = 0; first < depth; first += FOLDED_DEPTH)
        multiply_stretch_folded(nw_min(FOLDED_DEPTH, depth - first), left + first * NW_PANEL,
                                right + first * NW_PANEL, sums);
}

INLINE_VNNI integers add_short_products(integers sums, integers right, integers left)
{
    __asm__ volatile("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(right), "v"(left));
    return sums;
}

INLINE_VNNI void multiply_shorts_by_vnni(int64_t pairs, const uint32_t *left, ptrdiff_t row_stride,
                                         ptrdiff_t stride, const uint32_t *right, int32_t *sums)
{
    integers tile[2 * NW_PAIRED_ROWS] = {{0}};
    for (const uint32_t *end = right + pairs * NW_PANEL; right != end; right += NW_PANEL, left += stride) {
        const integers low = load_integers(right), high = load_integers(right + WIDTH);
#pragma GCC unroll 8
        for (ptrdiff_t row = 0; row < NW_PAIRED_ROWS; row++) {
            const integers pair = splat_four((const int8_t *)(left + row * row_stride));
            tile[2 * row] = add_short_products(tile[2 * row], low, pair);
            tile[2 * row + 1] = add_short_products(tile[2 * row + 1], high, pair);
        }
    }
#pragma GCC unroll 16
    for (ptrdiff_t at = 0; at < (ptrdiff_t)2 * NW_PAIRED_ROWS; at++)
        _mm512_storeu_si512(sums + WIDTH * at, tile[at]);
}

WITH_VNNI static void multiply_keys_by_vnni(int64_t pairs, const uint32_t *left, const uint32_t *right,
                                            int32_t *sums)
{
    multiply_shorts_by_vnni(pairs, left, 1, NW_PANEL, right, sums);
}

WITH_VNNI static void multiply_values_by_vnni(int64_t pairs, const uint32_t *left, const uint32_t *right,
                                              int32_t *sums)
{
    multiply_shorts_by_vnni(pairs, left, NW_KEY_TILE_PAIRS, 1, right, sums);
}

void nw_install_integer_avx512(nw_kernel_table *table)
{
    install_without_vnni(&table->integer);
    install_attention_loops(&table->integer, multiply_keys, multiply_values);
    if (__builtin_cpu_supports("avx512vnni")) {
        table->integer.rivals[0] = multiply_by_vnni;
        table->integer.rivals[1] = multiply_folded;
        /* No feature bit tells of the units. Intel's cores add on the two ports on which they multiply. */
        table->integer.multiply = table->integer.rivals[__builtin_cpu_is("amd") != 0];
        table->integer.marks_pay = false;
        install_attention_loops(&table->integer, multiply_keys_by_vnni, multiply_values_by_vnni);
    }
}
