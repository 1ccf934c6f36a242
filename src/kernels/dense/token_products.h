/* The two products by which the tokens of panels meet. Private to this folder. */
#pragma once

#include "kernels/table.h"

enum { SQUARE = NW_PANEL * NW_PANEL };

/* products[token of `left`, token of `right`], over `width` features. */
static inline void pair_tokens(int64_t width, const float *left, const float *right, bool accumulate,
                               float *products)
{
    nw_dense()->multiply(&(nw_product){.rows = NW_PANEL,
                                       .depth = width,
                                       .a = left,
                                       .row_stride = 1,
                                       .depth_stride = NW_PANEL,
                                       .run_stride = SQUARE,
                                       .b = right,
                                       .c = products,
                                       .c_stride = NW_PANEL,
                                       .accumulate = accumulate});
}

/* sums[width, NW_PANEL] += `count` panels of `source`, mixed by weights[their tokens, NW_PANEL]. */
static inline void mix_tokens(int64_t width, nw_panels source, int64_t panel, int64_t count,
                              const float *weights, float *sums)
{
    nw_dense()->multiply(&(nw_product){.rows = width,
                                       .depth = count * NW_PANEL,
                                       .a = nw_panel_at(source, panel, 0),
                                       .row_stride = NW_PANEL,
                                       .depth_stride = 1,
                                       .run_stride = source.stride,
                                       .b = weights,
                                       .c = sums,
                                       .c_stride = NW_PANEL,
                                       .accumulate = true});
}
