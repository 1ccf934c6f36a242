#include "model/sublayers/convolution.h"

static int64_t reach_of(const nw_convolution *convolution, int64_t tap)
{
    return (convolution->taps - 1 - tap) * convolution->dilation;
}

/* Sets both[2, NW_PANEL] to one channel of a panel and the next, with zeros for one that does not exist. */
static void join_panels(nw_panels panels, int64_t tokens, int64_t first, int64_t channel, float *both)
{
    for (int64_t panel = first; panel < first + 2; panel++, both += NW_PANEL)
        if (panel >= 0 && panel < nw_panel_count(tokens))
            memcpy(both, nw_panel_at(panels, panel, channel), NW_PANEL * sizeof *both);
        else
            memset(both, 0, NW_PANEL * sizeof *both);
}

/* The two directions differ in where a tap's other token is, and in which of the two must be old enough. */
static void convolve_panel(const nw_convolution *convolution, int64_t tokens, const int32_t *ages,
                           int64_t panel, bool is_backward, nw_panels input, nw_panels output)
{
    float seen[NW_PANEL + 1][NW_PANEL];
    for (int64_t tap = 0; tap < convolution->taps; tap++)
        for (int64_t lane = 0, reach = reach_of(convolution, tap); lane < NW_PANEL; lane++) {
            const int64_t later = panel * NW_PANEL + lane + (is_backward ? reach : 0);
            seen[tap][lane] = later < tokens && ages[later] >= reach ? 1 : 0;
        }
    for (int64_t channel = 0; channel < convolution->channels; channel++) {
        float both[2 * NW_PANEL], sums[NW_PANEL];
        join_panels(input, tokens, is_backward ? panel : panel - 1, channel, both);
        for (int lane = 0; lane < NW_PANEL; lane++)
            sums[lane] = convolution->bias && !is_backward ? convolution->bias[channel] : 0;
        for (int64_t tap = 0; tap < convolution->taps; tap++) {
            const float weight = convolution->weights[channel * convolution->taps + tap],
                        *others = both + (is_backward ? reach_of(convolution, tap)
                                                      : NW_PANEL - reach_of(convolution, tap));
#pragma omp simd
            for (int lane = 0; lane < NW_PANEL; lane++)
                sums[lane] += weight * seen[tap][lane] * others[lane];
        }
        memcpy(nw_panel_at(output, panel, channel), sums, sizeof sums);
    }
}

void nw_convolve(const nw_convolution *convolution, int64_t tokens, const int32_t *ages, nw_panels input,
                 nw_panels output)
{
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++)
        convolve_panel(convolution, tokens, ages, panel, false, input, output);
}

void nw_convolve_backward(const nw_convolution *convolution, int64_t tokens, const int32_t *ages,
                          nw_panels gradient, nw_panels input_gradient)
{
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++)
        convolve_panel(convolution, tokens, ages, panel, true, gradient, input_gradient);
}

int64_t nw_convolution_history_floats(const nw_convolution *convolution)
{
    return (reach_of(convolution, 0) + 1) * convolution->channels;
}

void nw_convolve_token(const nw_convolution *convolution, int64_t age, float *history, float *row)
{
    const int64_t channels = convolution->channels, span = reach_of(convolution, 0) + 1;
    memcpy(history + age % span * channels, row, (size_t)channels * sizeof *row);
    for (int64_t channel = 0; channel < channels; channel++)
        row[channel] = convolution->bias ? convolution->bias[channel] : 0;
    for (int64_t tap = 0; tap < convolution->taps; tap++) {
        const int64_t earlier = age - reach_of(convolution, tap);
        for (int64_t channel = 0; earlier >= 0 && channel < channels; channel++)
            row[channel] += convolution->weights[channel * convolution->taps + tap] *
                            history[earlier % span * channels + channel];
    }
}
