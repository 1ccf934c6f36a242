/* A site's moments in the form that refining uses, which all the matrices that read the site have in common.
 */
#pragma once

#include "method/refine/moments.h"
#include "method/refine/triangle.h"

/* Start from {0}. The large arrays are in each node's shared memory. */
typedef struct {
    bool ready;
    bool finite; /* if not, the rest is of no use */
    nw_triangle hessian;
    float *sizes;   /* [columns]: sqrt(H[j, j]), kept away from zero */
    double damping; /* for the search, once a matrix has needed it; until then 0 */
    nw_pool pool;

    /* Only if the moments have a cross sum: of the followed windows alone. */
    nw_triangle regression_factor;               /* of their Hessian over its sizes, plus the damping */
    float *regression_sizes, *regression_scales; /* [columns]; the second is one over the first */
    float *cross;              /* [rows, columns], unless they are outputs, of which a rank needs few rows */
    double regression_damping; /* infinite if there is no factor */
    bool damping_rose;
    nw_pool regression_pool;
} nw_site_hessian;

/* Collective, and agrees on its status. Does nothing if it is ready. */
nw_status nw_site_hessian_prepare(nw_cluster *cluster, const nw_moments *moments,
                                  nw_site_hessian *site_hessian);

/* Local, like the rest. */
void nw_site_hessian_free(nw_site_hessian *site_hessian);

/* The bytes of `pool` and of `regression_pool`. */
int64_t nw_site_hessian_bytes(int64_t columns);
int64_t nw_regression_bytes(int64_t columns, bool wants_outputs);

/* A Hessian generalizes worse, and needs more damping, the wider it is and the fewer tokens it sums. As a
 * share of each H[j, j], the damping is min(1, 0.03 + noise * sqrt(columns) / tokens). Each use has its own
 * noise, which gave the least error on held-out text with small models; no large one was tried. A wanted
 * output includes the stream's error, most of which no linear map of the input can give, so it is the
 * noisiest. Where there are held-out tokens, they correct these guesses. */
typedef enum { NW_NOISE_OF_ROUNDING = 140, NW_NOISE_OF_INPUTS = 60, NW_NOISE_OF_OUTPUTS = 180 } nw_noise;

#define NW_LEAST_DAMPING 0.03

double nw_damping_for(int64_t columns, int64_t tokens, nw_noise noise);
