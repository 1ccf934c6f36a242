/* A scheme's rounding of a layer's inputs, by the formulas of compressed-tensors. A lane of a panel is a
 * token. */
#include "kernels/dense/rounded_inputs.h"

#include <math.h>

#include "encoding/scheme.h"
#include "encoding/small_floats.h"

static float scale_for(const nw_tensor *weights, float peak)
{
    const nw_input_kind kind = nw_inputs_of(&weights->layout);
    if (kind != NW_E2M1_INPUTS)
        return peak / (kind == NW_INT8_INPUTS ? 127.5F : NW_LARGEST_E4M3);
    const float global = weights->global_scales[NW_INPUT_GLOBAL_SCALE];
    return nw_nearest_e4m3(peak / NW_LARGEST_E2M1 * global) / global;
}

/* Adding and taking away this rounds to a whole number, with ties to even. */
#define ROUNDER 0x1.8p23F

static void round_group(const nw_tensor *weights, const float *restrict in, float *restrict out)
{
    const nw_input_kind kind = nw_inputs_of(&weights->layout);
    const int64_t floats = (int64_t)weights->layout.group * NW_PANEL;
    float scales[NW_PANEL] = {0}, divisors[NW_PANEL];
    for (int64_t at = 0; at < floats; at += NW_PANEL)
        for (int lane = 0; lane < NW_PANEL; lane++)
            scales[lane] = fabsf(in[at + lane]) > scales[lane] ? fabsf(in[at + lane]) : scales[lane];
    for (int lane = 0; lane < NW_PANEL; lane++) {
        scales[lane] = scale_for(weights, scales[lane]);
        divisors[lane] = scales[lane] > 0 ? scales[lane] : 1;
    }
    for (int64_t at = 0; at < floats; at += NW_PANEL)
        for (int lane = 0; lane < NW_PANEL; lane++) {
            const float x = in[at + lane] / divisors[lane];
            out[at + lane] =
                scales[lane] * (kind == NW_E4M3_INPUTS   ? nw_nearest_e4m3(x)
                                : kind == NW_E2M1_INPUTS ? nw_nearest_e2m1(x)
                                                         : ((x > 127 ? 127 : x) + ROUNDER) - ROUNDER);
        }
}

void nw_round_inputs(const nw_tensor *weights, int64_t panels, nw_panels input, nw_panels rounded)
{
    const int64_t group = weights->layout.group, groups = weights->layout.columns / group;
#pragma omp parallel for schedule(static)
    for (int64_t at = 0; at < panels * groups; at++)
        round_group(weights, nw_panel_at(input, at / groups, at % groups * group),
                    nw_panel_at(rounded, at / groups, at % groups * group));
}
