/* Products without VNNI. Products of pairs of bytes are added in 16 bits before they are widened, which costs
 * as much as multiplying them. The tier defines `integers`, TILE_ROWS and the three operations. */
#pragma once

#include <immintrin.h>

#include "kernels/integer/loops.h"

enum { WIDTH = sizeof(integers) / 4, STEP = 4 * NW_PANEL, STRIDE_STEPS = NW_MARKED_STRIDE / 4 };

/* In assembly, which keeps their order. Left to itself, the compiler starts every row at once and runs out of
 * registers, or copies the sums from one register to another. */
static inline integers multiply_bytes(integers right, integers left)
{
    integers pairs;
    __asm__ volatile("vpmaddubsw %2, %1, %0" : "=v"(pairs) : "v"(right), "v"(left) : "memory");
    return pairs;
}

static inline integers add_shorts(integers sums, integers pairs)
{
    __asm__ volatile("vpaddw %1, %0, %0" : "+v"(sums) : "v"(pairs));
    return sums;
}

/* Adds so many steps to the sums of TILE_ROWS lanes on the left and two vectors on the right. A row's
 * products are added after the next row's are started. AMD's cores then seldom add in a unit that could
 * multiply. */
static inline __attribute__((always_inline)) void add_steps(ptrdiff_t steps, const int8_t *left,
                                                            const uint8_t *right, int32_t *sums)
{
    integers tile[TILE_ROWS][2], lanes[2] = {0}, waiting[2] = {0};
#pragma GCC unroll 65
    for (ptrdiff_t at = 0; at <= steps * TILE_ROWS; at++) {
        const ptrdiff_t step = at / TILE_ROWS, row = at % TILE_ROWS;
        integers made[2] = {0};
        if (step < steps) {
            if (row == 0) {
                lanes[0] = load_integers(right + step * STEP);
                lanes[1] = load_integers(right + step * STEP + sizeof(integers));
            }
            const integers weights = splat_four(left + step * STEP + 4 * row);
            made[0] = multiply_bytes(lanes[0], weights);
            made[1] = multiply_bytes(lanes[1], weights);
        }
#pragma GCC unroll 2
        for (ptrdiff_t half = 0; half < 2; half++) {
            if (step == 0)
                tile[row][half] = made[half];
            else if (at > TILE_ROWS)
                tile[(at - 1) % TILE_ROWS][half] =
                    add_shorts(tile[(at - 1) % TILE_ROWS][half], waiting[half]);
            waiting[half] = made[half];
        }
    }
#pragma GCC unroll 16
    for (ptrdiff_t at = 0; at < (ptrdiff_t)2 * TILE_ROWS; at++) {
        int32_t *place = sums + at / 2 * NW_PANEL + at % 2 * WIDTH;
        const integers total = add_widened(load_integers(place), tile[at / 2][at % 2]);
        memcpy(place, &total, sizeof total);
    }
}

/* Two steps fit in 16 bits whatever their values. */
static void add_in_twos(int64_t depth, const int8_t *left, const uint8_t *right, int32_t *sums)
{
    for (int64_t at = 0; at < depth * NW_PANEL; at += (int64_t)2 * STEP)
        add_steps(2, left + at, right + at, sums);
}

static void multiply_in_pairs(int64_t depth, const int8_t *left, const uint8_t *right, int32_t *sums)
{
    for (ptrdiff_t lane = 0; lane < NW_PANEL; lane += (ptrdiff_t)2 * WIDTH)
        for (ptrdiff_t top = 0; top < NW_PANEL; top += TILE_ROWS)
            add_in_twos(depth, left + 4 * top, right + 4 * lane, sums + top * NW_PANEL + lane);
}

static void multiply_marked(int64_t depth, const int8_t *left, const uint8_t *marks, const uint8_t *right,
                            int32_t *sums)
{
    /* The next call takes the stretch after this one, which is fetched a little at each stride. */
    enum { FETCHED = NW_MARKED_STRIDE * TILE_ROWS * 2 * WIDTH / NW_PANEL, LINE = 64 };
    int64_t upcoming = depth * NW_PANEL;
    for (ptrdiff_t lane = 0; lane < NW_PANEL; lane += (ptrdiff_t)2 * WIDTH)
        for (ptrdiff_t top = 0; top < NW_PANEL; top += TILE_ROWS) {
            const unsigned bits = ((1U << TILE_ROWS / 4) - 1) << top / 4;
            int32_t *corner = sums + top * NW_PANEL + lane;
            for (int64_t stride = 0; stride < depth / NW_MARKED_STRIDE; stride++) {
                const int8_t *a = left + stride * STRIDE_STEPS * STEP + 4 * top;
                const uint8_t *b = right + stride * STRIDE_STEPS * STEP + 4 * lane;
                for (int line = 0; line < FETCHED / LINE; line++, upcoming += LINE) {
                    __builtin_prefetch(left + upcoming);
                    __builtin_prefetch(right + upcoming);
                }
                if (__builtin_expect(marks[stride] & bits, 0))
                    add_in_twos(NW_MARKED_STRIDE, a, b, corner);
                else
                    add_steps(STRIDE_STEPS, a, b, corner);
            }
        }
}

/* Values on the right are positive, so a 16-bit sum is safe if neither the positive nor the negative values
 * that it takes from the left add up to much. */
static void mark_large(int64_t depth, const int8_t *left, uint8_t *marks)
{
    const __m256i zero = _mm256_setzero_si256(), ones = _mm256_set1_epi8(1),
                  most = _mm256_set1_epi16(INT16_MAX / (NW_INTEGER_OFFSET + NW_LARGEST_INTEGER));
    for (int64_t stride = 0; stride < depth / NW_MARKED_STRIDE; stride++) {
        unsigned mark = 0;
        for (ptrdiff_t eight = 0; eight < NW_PANEL / 8; eight++) {
            __m256i positive = zero, total = zero;
            for (ptrdiff_t step = 0; step < STRIDE_STEPS; step++) {
                const __m256i values = _mm256_loadu_si256(
                    (const void *)(left + (stride * STRIDE_STEPS + step) * STEP + 32 * eight));
                positive =
                    _mm256_add_epi16(positive, _mm256_maddubs_epi16(ones, _mm256_max_epi8(values, zero)));
                total = _mm256_add_epi16(total, _mm256_maddubs_epi16(ones, values));
            }
            const __m256i larger = _mm256_max_epi16(positive, _mm256_sub_epi16(positive, total));
            const unsigned bytes = (unsigned)_mm256_movemask_epi8(_mm256_cmpgt_epi16(larger, most));
            mark |= ((bytes & 0xFFFF ? 1U : 0) | (bytes >> 16 ? 2U : 0)) << 2 * eight;
        }
        marks[stride] = (uint8_t)mark;
    }
}

static void install_without_vnni(nw_integer_kernels *kernels)
{
    install_integer_loops(kernels, multiply_in_pairs);
    kernels->mark = mark_large;
    kernels->multiply_marked = multiply_marked;
    kernels->marks_pay = true;
}
