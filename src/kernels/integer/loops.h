/* The integer kernels that are plain loops over a panel's lanes, which the compiler vectorizes for each tier.
 */
#pragma once

#include <math.h>
#include <string.h>

#include "base/dtype.h"
#include "kernels/table.h"

/* Three of the six steps of a turn, among eight rows of a panel that lie `apart`. */
static inline void mix_eight(float *restrict rows, ptrdiff_t apart)
{
    for (int lane = 0; lane < NW_PANEL; lane++) {
        float x[8];
#pragma GCC unroll 8
        for (int i = 0; i < 8; i++)
            x[i] = rows[i * apart + lane];
#pragma GCC unroll 12
        for (int pair = 0; pair < 12; pair++) {
            const int step = 1 << pair / 4, low = pair % 4 / step * 2 * step + pair % step;
            const float sum = x[low] + x[low + step];
            x[low + step] = x[low] - x[low + step];
            x[low] = sum;
        }
#pragma GCC unroll 8
        for (int i = 0; i < 8; i++)
            rows[i * apart + lane] = x[i];
    }
}

static void turn(float *restrict run, int32_t *restrict peaks)
{
    /* Fixed signs, so that a smooth or constant run does not turn into one large value. */
    const uint64_t signs = 0x9E3779B97F4A7C15U;
    for (ptrdiff_t row = 0; row < NW_TURN; row++)
        for (int lane = 0; lane < NW_PANEL; lane++)
            run[row * NW_PANEL + lane] *= signs >> row & 1 ? -1.0F : 1.0F;
    for (ptrdiff_t first = 0; first < NW_TURN; first += 8)
        mix_eight(run + first * NW_PANEL, NW_PANEL);
    for (ptrdiff_t first = 0; first < 8; first++)
        mix_eight(run + first * NW_PANEL, (ptrdiff_t)8 * NW_PANEL);
    /* Bits order as magnitudes do, with NaN above all. */
    for (ptrdiff_t row = 0; row < NW_TURN; row++)
        for (int lane = 0; lane < NW_PANEL; lane++) {
            const int32_t bits = (int32_t)(nw_float_bits(run[row * NW_PANEL + lane]) & INT32_MAX);
            peaks[lane] = bits > peaks[lane] ? bits : peaks[lane];
        }
}

static void round_panel(int64_t depth, float *restrict values, int offset, uint8_t *restrict rounded,
                        float *restrict scales, int32_t *restrict sums)
{
    /* Adding this leaves the nearest integer in a float's lowest bits. */
    const float shift = 0x1.8p23F;
    int32_t peaks[NW_PANEL] = {0};
    uint32_t totals[NW_PANEL] = {0}, words[NW_PANEL];
    float inverses[NW_PANEL];
    for (int64_t first = 0; first < depth; first += NW_TURN)
        turn(values + first * NW_PANEL, peaks);
    for (int lane = 0; lane < NW_PANEL; lane++) {
        const float peak = nw_bits_float((uint32_t)peaks[lane]);
        scales[lane] = peak / NW_LARGEST_INTEGER;
        inverses[lane] = peak > 1e-35F ? NW_LARGEST_INTEGER / peak : 0;
    }
    for (int64_t first = 0; first < depth; first += 4) {
        for (int lane = 0; lane < NW_PANEL; lane++) {
            uint32_t word = 0, total = 0;
#pragma GCC unroll 4
            for (int k = 0; k < 4; k++) {
                const uint32_t value =
                    nw_float_bits(values[(first + k) * NW_PANEL + lane] * inverses[lane] + shift) -
                    nw_float_bits(shift);
                total += value;
                word |= ((value + (uint32_t)offset) & 0xFF) << 8 * k;
            }
            words[lane] = word;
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
    for (int i = 0; i < NW_PANEL; i++) {
        const uint32_t excess = NW_INTEGER_OFFSET * (uint32_t)left_sums[i];
        const float scale = left_scales[i] / NW_TURN;
        for (int j = 0; j < NW_PANEL; j++)
            out[i * NW_PANEL + j] =
                (float)(int32_t)((uint32_t)sums[i * NW_PANEL + j] - excess) * scale * right_scales[j];
    }
}

static void add_exact(int64_t depth, const float *restrict left, const float *restrict right,
                      float *restrict out)
{
    for (ptrdiff_t i = 0; i < NW_PANEL; i++)
        for (int64_t k = 0; k < depth; k++)
            for (int j = 0; j < NW_PANEL; j++)
                out[i * NW_PANEL + j] += left[k * NW_PANEL + i] * right[k * NW_PANEL + j];
}

static void raise_peaks(int64_t features, int64_t tokens, const float *restrict panel, double *restrict peaks)
{
    for (int64_t j = 0; j < features; j++) {
        int32_t peak = 0;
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
    *kernels = (nw_integer_kernels){.round = round_panel,
                                    .multiply = multiply,
                                    .scale = scale_sums,
                                    .add_exact = add_exact,
                                    .raise_peaks = raise_peaks};
}
