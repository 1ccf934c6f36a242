#include "model/activation.h"

#include <math.h>

bool nw_activation_fuses(const nw_config *config)
{
    return config->gate_limit == 0 && config->up_offset == 0;
}

nw_linear_finish nw_fused_activation(const nw_config *config)
{
    return config->gated ? NW_LINEAR_GATE : NW_LINEAR_ACTIVATE;
}

/* For up to NW_PANEL values of each. */
static void clamp(const nw_config *config, int64_t count, const float *gate, const float *up,
                  float *clamped_gate, float *clamped_up)
{
    const float limit = config->gate_limit > 0 ? config->gate_limit : INFINITY;
    for (int64_t i = 0; i < count; i++) {
        clamped_gate[i] = gate[i] > limit ? limit : gate[i];
        clamped_up[i] = (up[i] > limit ? limit : up[i] < -limit ? -limit : up[i]) + config->up_offset;
    }
}

void nw_activate_products(const nw_config *config, int64_t count, const float *products, float *result)
{
    if (nw_activation_fuses(config)) {
        nw_activate(config->activation, count, products, config->gated ? products + count : NULL, result);
        return;
    }
    for (int64_t at = 0; at < count; at += NW_PANEL) {
        float gate[NW_PANEL], up[NW_PANEL];
        const int64_t run = nw_min(NW_PANEL, count - at);
        clamp(config, run, products + at, products + count + at, gate, up);
        nw_activate(config->activation, run, gate, up, result + at);
    }
}

void nw_activate_panels(const nw_config *config, int64_t tokens, int64_t width, nw_panels products,
                        nw_panels result)
{
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++)
        nw_activate_products(config, width * NW_PANEL, nw_panel_at(products, panel, 0),
                             nw_panel_at(result, panel, 0));
}

/* These two take one feature of a panel, and add to along[NW_PANEL]. */
static void gated_backward(const nw_config *config, const float *gradient, float *gate, float *up,
                           float *along)
{
    float used_gate[NW_PANEL], used_up[NW_PANEL], through_gate[NW_PANEL], through_up[NW_PANEL];
    clamp(config, NW_PANEL, gate, up, used_gate, used_up);
    for (int lane = 0; lane < NW_PANEL; lane++)
        through_gate[lane] = gradient[lane] * used_up[lane];
    nw_activate(config->activation, NW_PANEL, used_gate, gradient, through_up);
    nw_activation_slope(config->activation, NW_PANEL, used_gate, through_gate, through_gate);
    const float limit = config->gate_limit > 0 ? config->gate_limit : INFINITY;
    for (int lane = 0; lane < NW_PANEL; lane++) {
        along[lane] += used_up[lane] * through_up[lane];
        gate[lane] = gate[lane] > limit ? 0 : through_gate[lane];
        up[lane] = fabsf(up[lane]) > limit ? 0 : through_up[lane];
    }
}

static void ungated_backward(const nw_config *config, const float *gradient, float *up, float *along)
{
    float terms[NW_PANEL];
    nw_activate(config->activation, NW_PANEL, up, gradient, terms);
    nw_add_scaled(NW_PANEL, 1, terms, along);
    nw_activation_slope(config->activation, NW_PANEL, up, gradient, up);
}

void nw_activate_panels_backward(const nw_config *config, int64_t tokens, int64_t width, nw_panels gradient,
                                 nw_panels products, float *along)
{
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++) {
        float sums[NW_PANEL] = {0};
        for (int64_t feature = 0; feature < width; feature++) {
            float *first = nw_panel_at(products, panel, feature);
            if (config->gated)
                gated_backward(config, nw_panel_at(gradient, panel, feature), first, first + width * NW_PANEL,
                               sums);
            else
                ungated_backward(config, nw_panel_at(gradient, panel, feature), first, sums);
        }
        if (along)
            memcpy(along + panel * NW_PANEL, sums, sizeof sums);
    }
}

void nw_gate_panels(nw_activation activation, int64_t tokens, int64_t width, nw_panels gates,
                    nw_panels factors, nw_panels result)
{
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++)
        nw_activate(activation, width * NW_PANEL, nw_panel_at(gates, panel, 0),
                    factors.data ? nw_panel_at(factors, panel, 0) : NULL, nw_panel_at(result, panel, 0));
}

void nw_gate_panels_backward(nw_activation activation, int64_t tokens, int64_t width, nw_panels gates,
                             nw_panels factors, nw_panels gradient, nw_panels gate_gradient)
{
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++) {
        const float *gate = nw_panel_at(gates, panel, 0);
        float *slopes = nw_panel_at(gradient, panel, 0), *of_gate = nw_panel_at(gate_gradient, panel, 0);
        nw_activation_slope(activation, width * NW_PANEL, gate, slopes, of_gate);
        if (!factors.data)
            continue;
        for (int64_t at = 0; at < width * NW_PANEL; at++)
            of_gate[at] *= nw_panel_at(factors, panel, 0)[at];
        nw_activate(activation, width * NW_PANEL, gate, slopes, slopes);
    }
}
