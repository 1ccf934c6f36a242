#include "kernels/dense/panels.h"

#include <omp.h>

#include "kernels/table.h"

enum { FEATURES_AT_ONCE = 128 };

int nw_scratch_threads(const nw_scratch *scratch)
{
    return (int)nw_min(scratch->threads, omp_get_max_threads());
}

float *nw_scratch_mine(const nw_scratch *scratch)
{
    return scratch->data + omp_get_thread_num() * scratch->floats;
}

nw_panels nw_panels_create(int64_t tokens, int64_t features, nw_pool *pool)
{
    const int64_t floats = nw_panel_count(tokens) * features * NW_PANEL;
    return (nw_panels){floats > 0 ? NW_NEW(pool, float, floats) : NULL, features * NW_PANEL};
}

static void fill_panel(int64_t tokens, int64_t width, const float *rows, int64_t stride, float *panel)
{
    if (tokens < NW_PANEL)
        memset(panel, 0, (size_t)width * NW_PANEL * sizeof *panel);
    nw_dense()->transpose(tokens, width, rows, stride, panel, NW_PANEL);
}

void nw_panel_from_rows(int64_t tokens, int64_t width, const float *rows, float *panel)
{
    fill_panel(tokens, width, rows, width, panel);
}

void nw_panel_to_rows(int64_t tokens, int64_t width, const float *panel, float *rows)
{
    nw_dense()->transpose(width, tokens, panel, NW_PANEL, rows, width);
}

void nw_panel_add_scaled(int64_t width, const float *factors, const float *panel, bool adds, float *sums)
{
    (adds ? nw_dense()->add_scaled_tokens : nw_dense()->scale_tokens)(width, factors, panel, sums);
}

void nw_panels_from_strided_rows(int64_t tokens, int64_t width, const float *rows, int64_t stride,
                                 nw_panels panels)
{
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++)
        fill_panel(nw_panel_tokens(tokens, panel), width, rows + panel * NW_PANEL * stride, stride,
                   nw_panel_at(panels, panel, 0));
}

/* The rows lie on different pages, where the CPU does not fetch ahead by itself. */
static void spread_panel(int64_t tokens, int64_t width, const float *panel, float *rows, int64_t stride)
{
    enum { LINE_FLOATS = 16, AHEAD = 4 * LINE_FLOATS };
    for (int64_t first = 0; first < width; first += LINE_FLOATS) {
        for (int64_t token = 0; first + AHEAD < width && token < tokens; token++) {
            __builtin_prefetch(rows + token * stride + first + AHEAD, 1, 2);
            __builtin_prefetch(panel + (first + AHEAD) * NW_PANEL + token * LINE_FLOATS, 0, 2);
        }
        nw_dense()->transpose(nw_min(LINE_FLOATS, width - first), tokens, panel + first * NW_PANEL, NW_PANEL,
                              rows + first, stride);
    }
}

void nw_panels_to_strided_rows(int64_t tokens, int64_t width, nw_panels panels, float *rows, int64_t stride)
{
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++)
        spread_panel(nw_panel_tokens(tokens, panel), width, nw_panel_at(panels, panel, 0),
                     rows + panel * NW_PANEL * stride, stride);
}

void nw_panels_from_rows(int64_t tokens, int64_t width, const float *rows, nw_panels panels)
{
    nw_panels_from_strided_rows(tokens, width, rows, width, panels);
}

void nw_panels_to_rows(int64_t tokens, int64_t width, nw_panels panels, float *rows)
{
    nw_panels_to_strided_rows(tokens, width, panels, rows, width);
}

void nw_panels_gather(int64_t tokens, int64_t width, const float *const *rows, nw_panels panels)
{
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++)
        nw_dense()->gather_panel(nw_panel_tokens(tokens, panel), width, rows + panel * NW_PANEL,
                                 nw_panel_at(panels, panel, 0));
}

void nw_activations_row(int64_t width, nw_activations activations, int64_t token, float *row)
{
    const float weight = activations.weights ? activations.weights[token] : 1;
    if (activations.rows) {
        nw_dense()->copy_scaled(1, width, weight, activations.rows + token * width, width, row, width);
        return;
    }
    const float *lane = nw_panel_at(activations.panels, token / NW_PANEL, 0) + token % NW_PANEL;
    for (int64_t j = 0; j < width; j++)
        row[j] = lane[j * NW_PANEL] * weight;
}

void nw_activations_to_rows(int64_t tokens, int64_t width, nw_activations activations, float *rows)
{
    if (!activations.rows) {
        nw_panels_to_rows(tokens, width, activations.panels, rows);
        activations.rows = rows;
    }
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < tokens; token++)
        if (activations.rows != rows || (activations.weights && activations.weights[token] != 1))
            nw_activations_row(width, activations, token, rows + token * width);
}

int64_t nw_features_at_once(int64_t width)
{
    return nw_max(nw_ceil_div(width, omp_get_max_threads()), FEATURES_AT_ONCE);
}

void nw_panels_sum_squares(int64_t tokens, int64_t width, nw_panels panels, double *sums)
{
    const nw_dense_kernels *kernels = nw_dense();
    const int64_t at_once = nw_features_at_once(width);
    memset(sums, 0, (size_t)width * sizeof *sums);
#pragma omp parallel for schedule(static)
    for (int64_t first = 0; first < width; first += at_once)
        for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++)
            kernels->add_squares(nw_min(at_once, width - first), nw_panel_tokens(tokens, panel),
                                 nw_panel_at(panels, panel, first), sums + first);
}

double nw_panels_peak(int64_t tokens, int64_t width, nw_panels panels)
{
    double peak = 0;
#pragma omp parallel for schedule(static) reduction(max : peak)
    for (int64_t first = 0; first < width; first += FEATURES_AT_ONCE) {
        double peaks[FEATURES_AT_ONCE] = {0};
        for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++)
            nw_kernels()->integer.raise_peaks(nw_min(FEATURES_AT_ONCE, width - first),
                                              nw_panel_tokens(tokens, panel),
                                              nw_panel_at(panels, panel, first), peaks);
        for (int j = 0; j < FEATURES_AT_ONCE; j++)
            peak = peaks[j] > peak ? peaks[j] : peak;
    }
    return peak;
}

void nw_panels_sum(int64_t tokens, int64_t width, nw_panels panels, float *sums)
{
#pragma omp parallel for schedule(static)
    for (int64_t feature = 0; feature < width; feature++) {
        float lanes[NW_PANEL] = {0};
        for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++) {
            const float *values = nw_panel_at(panels, panel, feature);
            for (int64_t lane = 0; lane < nw_panel_tokens(tokens, panel); lane++)
                lanes[lane] += values[lane];
        }
        sums[feature] = 0;
        for (int lane = 0; lane < NW_PANEL; lane++)
            sums[feature] += lanes[lane];
    }
}
