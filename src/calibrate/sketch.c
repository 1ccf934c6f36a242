#include "calibrate/sketch.h"

#include "method/refine/moments.h"

enum { LARGEST_FACTOR = 4 };

/* A sketch adds (factor - 1) * its tokens * width / all tokens^2 to the covariance's relative variance. A
 * matrix's error on held-out text then rises by about a quarter of that, so this allows about 1%. */
#define MOST_ADDED_VARIANCE 0.045

int nw_sketch_factor(const nw_extent *extent, int64_t width)
{
    const double tokens = (double)((extent->windows[0] - extent->held_out) * extent->length),
                 sketched = (double)((extent->windows[0] - extent->windows[1]) * extent->length);
    int factor = nw_sums_in_integers(extent->precision, extent->length) ? LARGEST_FACTOR : 1;
    while (factor > 1 && (factor - 1) * sketched * (double)width > MOST_ADDED_VARIANCE * tokens * tokens)
        factor /= 2;
    return factor;
}

/* A row's tokens lie far apart, so they have little in common. Neighbouring rows take the rows of a Hadamard
 * matrix as their signs, so that what all tokens share cancels exactly. */
int64_t nw_sketch_tokens(int factor, int64_t tokens, int64_t width, const float *weights, nw_panels panels)
{
    /* In whole panels, since a token is added to one in the same lane. */
    const int64_t rows = nw_min(tokens, nw_ceil_div(nw_panel_count(tokens), factor) * NW_PANEL);
#pragma omp parallel for schedule(static)
    for (int64_t top = 0; top < rows; top += NW_PANEL)
        for (int64_t first = top, term = 0; first < tokens; first += rows, term++) {
            float factors[NW_PANEL] = {0}, *sums = nw_panel_at(panels, top / NW_PANEL, 0);
            for (int lane = 0; lane < nw_min(NW_PANEL, tokens - first); lane++)
                factors[lane] =
                    (__builtin_parity((unsigned)(term & lane)) ? -1.0F : 1.0F) * weights[first + lane];
            nw_panel_add_scaled(width, factors, nw_panel_at(panels, first / NW_PANEL, 0), term > 0, sums);
        }
    return rows;
}
