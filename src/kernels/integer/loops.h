/* The integer kernels that are plain loops over a panel's lanes, which the compiler vectorizes for each tier.
 */
#pragma once

#include <math.h>
#include <string.h>

#include "base/dtype.h"
#include "kernels/table.h"

/* Adding this leaves the nearest integer in a float's lowest bits. */
#define ROUNDING_SHIFT 0x1.8p23F

/* The nearest integer, plus the bits of ROUNDING_SHIFT, whose lower half is zero. */
static inline uint32_t rounded_bits(float value)
{
    return nw_float_bits(value + ROUNDING_SHIFT);
}

/* A peak is the bits of a magnitude, which order as magnitudes do, with NaN above all. */
static inline int32_t higher_peak(int32_t peak, float value)
{
    const int32_t bits = (int32_t)(nw_float_bits(value) & INT32_MAX);
    return bits > peak ? bits : peak;
}

/* Three of the six steps of a turn. */
static inline __attribute__((always_inline)) void mix_eight(float x[8])
{
#pragma GCC unroll 12
    for (int pair = 0; pair < 12; pair++) {
        const int step = 1 << pair / 4, low = pair % 4 / step * 2 * step + pair % step;
        const float sum = x[low] + x[low + step];
        x[low + step] = x[low] - x[low + step];
        x[low] = sum;
    }
}

static inline void mix_neighbours(const float *restrict run, const float *restrict factors,
                                  float *restrict mixed)
{
    for (ptrdiff_t first = 0; first < NW_TURN; first += 8)
        for (ptrdiff_t lane = 0; lane < NW_PANEL; lane++) {
            float x[8];
#pragma GCC unroll 8
            for (ptrdiff_t i = 0; i < 8; i++)
                x[i] = run[(first + i) * NW_PANEL + lane] * factors[first + i];
            mix_eight(x);
#pragma GCC unroll 8
            for (ptrdiff_t i = 0; i < 8; i++)
                mixed[(first + i) * NW_PANEL + lane] = x[i];
        }
}

static inline void mix_distant(const float *restrict mixed, float *restrict turned, int32_t *restrict peaks)
{
    for (ptrdiff_t first = 0; first < 8; first++)
        for (ptrdiff_t lane = 0; lane < NW_PANEL; lane++) {
            float x[8];
            int32_t peak = peaks[lane];
#pragma GCC unroll 8
            for (ptrdiff_t i = 0; i < 8; i++)
                x[i] = mixed[(first + 8 * i) * NW_PANEL + lane];
            mix_eight(x);
#pragma GCC unroll 8
            for (ptrdiff_t i = 0; i < 8; i++) {
                turned[(first + 8 * i) * NW_PANEL + lane] = x[i];
                peak = higher_peak(peak, x[i]);
            }
            peaks[lane] = peak;
        }
}

static void turn(const float *run, const float *factors, float *turned, int32_t *peaks)
{
    _Alignas(64) float mixed[NW_TURN * NW_PANEL];
    mix_neighbours(run, factors, mixed);
    mix_distant(mixed, turned, peaks);
}

/* Every value plus the offset is from 1 to 127, so the four bytes of a word are added without a carry. What
 * ROUNDING_SHIFT adds to a word or a sum is taken away at once. */
static void round_panel(int64_t depth, const float *restrict turned, const int32_t *restrict peaks,
                        int offset, uint8_t *restrict rounded, float *restrict scales, int32_t *restrict sums)
{
    const uint32_t ones = 0x01010101, shift = rounded_bits(0), start = (NW_INTEGER_OFFSET - shift) * ones;
    /* Taking NW_INTEGER_OFFSET from each byte would borrow. Adding it, and flipping the top bit, does not. */
    const uint32_t raised = offset ? 0 : NW_INTEGER_OFFSET * ones, flipped = 2 * raised;
    uint32_t totals[NW_PANEL], words[NW_PANEL];
    float inverses[NW_PANEL];
    for (int lane = 0; lane < NW_PANEL; lane++) {
        const float peak = nw_bits_float((uint32_t)peaks[lane]);
        scales[lane] = peak / NW_LARGEST_INTEGER;
        inverses[lane] = peak > 1e-35F ? NW_LARGEST_INTEGER / peak : 0;
        totals[lane] = -(uint32_t)depth * shift;
    }
    for (int64_t first = 0; first < depth; first += 4) {
#pragma omp simd
        for (int lane = 0; lane < NW_PANEL; lane++) {
            uint32_t word = start + raised, total = 0;
#pragma GCC unroll 4
            for (int k = 0; k < 4; k++) {
                const uint32_t bits = rounded_bits(turned[(first + k) * NW_PANEL + lane] * inverses[lane]);
                total += bits;
                word += bits << 8 * k;
            }
            words[lane] = word ^ flipped;
            totals[lane] += total;
        }
        memcpy(rounded + first * NW_PANEL, words, sizeof words);
    }
    memcpy(sums, totals, sizeof totals);
}

static void scale_sums(const int32_t *restrict sums, const int32_t *restrict left_sums,
                       const float *restrict left_scales, const float *restrict right_scales,
                       float *restrict out)
{
    const float part = 0.125F; /* each side's, of dividing by NW_TURN */
    for (int i = 0; i < NW_PANEL; i++) {
        const uint32_t excess = NW_INTEGER_OFFSET * (uint32_t)left_sums[i];
        for (int j = 0; j < NW_PANEL; j++)
            out[i * NW_PANEL + j] = (float)(int32_t)((uint32_t)sums[i * NW_PANEL + j] - excess) *
                                    ((left_scales[i] * part) * (right_scales[j] * part));
    }
}

static void add_square(int64_t rows, int64_t columns, const float *restrict square, float *restrict out,
                       int64_t stride)
{
    for (int64_t i = 0; i < rows; i++)
        for (int64_t j = 0; j < columns; j++)
            out[i * stride + j] += square[i * NW_PANEL + j];
}

static void add_exact(int64_t rows, int64_t depth, const float *restrict left, const float *restrict right,
                      float *restrict out)
{
    for (ptrdiff_t i = 0; i < rows; i++)
        for (int64_t k = 0; k < depth; k++)
            for (int j = 0; j < NW_PANEL; j++)
                out[i * NW_PANEL + j] += left[k * NW_PANEL + i] * right[k * NW_PANEL + j];
}

static void raise_peaks(int64_t features, int64_t tokens, const float *restrict panel, double *restrict peaks)
{
    enum { FEATURES_AHEAD = 32 };
    for (int64_t j = 0; j < features; j++) {
        int32_t peak = 0;
        __builtin_prefetch(panel + (j + FEATURES_AHEAD) * NW_PANEL);
        __builtin_prefetch(panel + (j + FEATURES_AHEAD) * NW_PANEL + NW_PANEL / 2);
        for (int lane = 0; lane < NW_PANEL; lane++) {
            const int32_t bits =
                (int32_t)(nw_float_bits(panel[j * NW_PANEL + lane]) & (lane < (int)tokens ? INT32_MAX : 0));
            peak = bits > peak ? bits : peak;
        }
        const double found = nw_bits_float((uint32_t)peak);
        peaks[j] = found > peaks[j] ? found : peaks[j];
    }
}

static void install_integer_loops(nw_integer_kernels *kernels, nw_integer_multiply *multiply)
{
    *kernels = (nw_integer_kernels){.turn = turn,
                                    .round = round_panel,
                                    .multiply = multiply,
                                    .scale = scale_sums,
                                    .add_square = add_square,
                                    .add_exact = add_exact,
                                    .raise_peaks = raise_peaks};
}
