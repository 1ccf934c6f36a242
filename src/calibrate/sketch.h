/* Sketching the windows that are not followed. They only add to a covariance, whose error comes mostly from
 * which documents they hold, and little from how many rows it sums. So several tokens of a window are added
 * up with signs, and make one row. The products between them cancel on average. All calls are local. */
#pragma once

#include "kernels/dense/panels.h"
#include "sweep/budget.h"

/* How many tokens make a row at a block's site of that width: 1, 2 or 4. */
int nw_sketch_factor(const nw_extent *extent, int64_t width);

/* Overwrites the first of panels[tokens, width] with rows of `factor` tokens, each times its entry of
 * weights[tokens]. Returns how many rows there are. Uses all OpenMP threads. */
int64_t nw_sketch_tokens(int factor, int64_t tokens, int64_t width, const float *weights, nw_panels panels);
