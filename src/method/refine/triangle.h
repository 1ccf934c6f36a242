/* The lower half of a symmetric matrix, in panels of rows, and its Cholesky factor. */
#pragma once

#include "base/memory.h"
#include "base/numbers.h"
#include "cluster/cluster.h"

/* Panel p holds rows [p * panel, end) and columns [0, end), row-major, where end is its own last row plus
 * one. So its square on the diagonal is whole. Every rank can read all of it. */
typedef struct {
    int64_t size, panel;
    float *values;
    float *inverses; /* of a factor: [panels, panel, panel], each diagonal square's inverse */
    bool shared;     /* the ranks of a node hold it once between them */
} nw_triangle;

typedef struct {
    int64_t first, count, end; /* its rows; `end` is also its stride */
    float *values;
} nw_panel;

static inline int64_t nw_triangle_panels(const nw_triangle *triangle)
{
    return nw_ceil_div(triangle->size, triangle->panel);
}

static inline nw_panel nw_triangle_panel(const nw_triangle *triangle, int64_t index)
{
    int64_t first = index * triangle->panel, end = nw_min(first + triangle->panel, triangle->size);
    return (nw_panel){first, end - first, end, triangle->values + first * (first + triangle->panel) / 2};
}

int64_t nw_triangle_floats(int64_t size, int64_t panel);

/* A panel height that suits products at this size, and is a multiple of `unit`, so that no group of that many
 * columns straddles two panels. */
int64_t nw_triangle_panel_height(int64_t size, int64_t unit);

/* Takes a factor's arrays from the pool. Local, unless that shares memory. */
nw_triangle nw_cholesky_alloc(nw_pool *pool, int64_t size, int64_t unit);

/* [panel, panel]: the inverse of a panel's diagonal square of L. */
static inline float *nw_cholesky_inverse(const nw_triangle *factor, int64_t index)
{
    return factor->inverses + index * factor->panel * factor->panel;
}

/* What to factor: F[i, j] = scales[i] * source[order[i], order[j]] * scales[j], plus damping * ridge[i] on
 * the diagonal. An order of -1 gives a row and column of zeros. */
typedef struct {
    const nw_triangle *source; /* without an order, a rank reads only the rows of its own panels */
    const int64_t *order;      /* NULL for 0, 1, 2 and so on */
    const float *scales;
    const float *ridge; /* NULL for ones */
    double shift;       /* added to the damping, and never raised */
} nw_cholesky_input;

/* Collective, and agrees on its status. Finds L with L L^T = F; panel p is made by rank p % ranks, and the
 * bits do not depend on their number. Raises *damping tenfold until F is positive definite in f32, and sets
 * it to infinity if that never happens. */
nw_status nw_cholesky(nw_cluster *cluster, const nw_cholesky_input *what, double *damping,
                      nw_triangle *factor);

/* Local. What nw_cholesky holds besides the factor, whose arrays it does not read. */
int64_t nw_cholesky_bytes(const nw_triangle *factor);

/* Local, on the calling thread, for x[rows, size]; a row's bits do not depend on the others. Each gives up
 * early on a stop request. */

/* x = x inv(L L^T). `scratch` holds rows * panel floats. */
void nw_cholesky_solve(const nw_triangle *factor, float *x, int64_t rows, float *scratch);

/* x = x inv(L^T), the first half of that. */
void nw_cholesky_whiten(const nw_triangle *factor, float *x, int64_t rows, float *scratch);

/* forms[i] = x[i] S x[i]^T for the symmetric S. `scratch` holds rows * panel floats. */
void nw_triangle_quadratic(const nw_triangle *symmetric, const float *x, int64_t rows, float *scratch,
                           double *forms);
