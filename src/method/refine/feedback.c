#include "method/refine/feedback.h"

#include <string.h>

#include "base/stop.h"
#include "kernels/gemm.h"

/* A group's error goes at once to the columns of its own panel. The columns before the panel get all of its
 * errors in one large GEMM. */
void nw_feed_back_band(void *context, nw_range band, float *scratch)
{
    const nw_feedback *feedback = context;
    const nw_triangle *factor = feedback->factor;
    const int64_t width = factor->size, size = feedback->group;
    float *residuals = feedback->residuals + band.first * width, *errors = scratch;
    memset(residuals, 0, (size_t)(band.count * width) * sizeof *residuals);
    for (int64_t index = nw_triangle_panels(factor) - 1; index >= 0 && !nw_stop_requested(); index--) {
        const nw_panel panel = nw_triangle_panel(factor, index);
        feedback->load(feedback->context, band, (nw_range){panel.first, panel.count}, errors);
        for (int64_t at = panel.count - size; at >= 0; at -= size) {
            const float *factor_rows = panel.values + at * panel.end + panel.first;
            const nw_feedback_group group = {.band = band,
                                             .columns = {panel.first + at, size},
                                             .errors = errors + at,
                                             .error_stride = panel.count,
                                             .residuals = residuals + panel.first + at,
                                             .residual_stride = width,
                                             .factor = factor_rows + at,
                                             .factor_stride = panel.end,
                                             .inverse =
                                                 nw_cholesky_inverse(factor, index) + at * factor->panel + at,
                                             .inverse_stride = factor->panel,
                                             .scratch = scratch + band.count * factor->panel};
            feedback->round(feedback->context, &group);
            nw_gemm(band.count, at + size, size, 1, nw_row_major(errors + at, panel.count),
                    nw_row_major(factor_rows, panel.end), 1, residuals + panel.first, width);
        }
        if (panel.first > 0)
            nw_gemm(band.count, panel.first, panel.count, 1, nw_row_major(errors, panel.count),
                    nw_row_major(panel.values, panel.end), 1, residuals, width);
    }
}
