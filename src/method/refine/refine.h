/* --refine: the same stored form, chosen under the full covariance of a matrix's input. */
#pragma once

#include "method/methods.h"
#include "method/refine/triangle.h"

/* Collective, and agrees on its status. `result` holds this rank's rows of the paper's result, and is
 * replaced if refining does better. */
nw_status nw_refine(nw_cluster *cluster, const nw_problem *problem, nw_tensor *result, nw_outcome *outcome);

/* Local. The most that nw_refine holds on a rank, beyond what the plain method does. */
int64_t nw_refine_bytes(const nw_layout *compressed, int ranks, int threads);

enum { NW_ADMM_STEPS = 14, NW_REFIT_ITERATIONS = 2 };

/* The rounds of quantization: refits of the codebook, sweeps, and steps of the codebook, one after a sweep.
 */
typedef struct {
    int refits, sweeps, descents;
} nw_refine_effort;

/* Local. */
nw_refine_effort nw_refine_effort_for(const nw_layout *quantized);

/* What nw_refine does for a matrix, on all ranks together. */
typedef struct {
    double flops;
    double searches, selections; /* passes over the matrix */
    int64_t sent_bytes;          /* that each rank receives */
} nw_refine_work;

/* Local. */
nw_refine_work nw_refine_cost(const nw_layout *compressed);

/* What the two recipes start from: they minimize (W' - target) covariance (W' - target)^T. */
typedef struct {
    nw_cluster *cluster;
    const nw_problem *problem;
    nw_range own;
    nw_triangle covariance;
    float *sizes;   /* [columns]: the root of the covariance's diagonal, kept away from zero */
    float *target;  /* [own rows, columns] */
    double damping; /* as the recipe ended with it; infinite if it could not factor */
    bool damping_rose;
} nw_refining;

/* Collective. Each fills in `result`, which is a copy of the paper's, like the plain method. */
nw_status nw_refine_pruned(nw_refining *refining, nw_tensor *result, nw_pool *pool);
nw_status nw_refine_quantized(nw_refining *refining, nw_tensor *result, nw_pool *pool);

/* Local. The damping that a recipe starts from, as a share of each channel's own variance. */
double nw_refine_damping(const nw_refining *refining);

/* Collective. nw_factor from `damping`, noting in `refining` how it ended. */
nw_status nw_refine_factor(nw_refining *refining, const nw_factoring *what, double damping,
                           nw_triangle *factor);

/* Collective, and agrees on its status. Runs `task` over all threads on bands of this rank's rows, counted
 * from its first. A band's `scratch` has `scratch_per_row` floats for each of its rows, and 16 more. */
typedef void nw_band_task(void *context, nw_range band, float *scratch);
nw_status nw_each_band(const nw_refining *refining, int64_t scratch_per_row, nw_band_task *task,
                       void *context);
