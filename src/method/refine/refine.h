/* --refine: the same stored form, chosen under the full Hessian H = x^T x of a matrix's calibration inputs.
 * It minimizes trace((Q - T) H (Q - T)^T) over the compressed Q. The target T is the dense matrix, moved so
 * that it makes up for the error of the matrices compressed before it. */
#pragma once

#include "method/methods.h"
#include "method/refine/triangle.h"

/* Collective, and agrees on its status. `result` holds this rank's rows of the plain result, and is replaced
 * if `step` does better. */
nw_status nw_refine(nw_cluster *cluster, const nw_problem *problem, const nw_refine_step *step,
                    nw_tensor *result, nw_outcome *outcome);

/* Local. The most that nw_refine holds on a rank, and the work that it adds. */
int64_t nw_refine_bytes(const nw_workload *load, const nw_refine_step *step);
void nw_refine_add_work(const nw_layout *layout, const nw_refine_step *step, nw_method_work *work);

/* What a refine step starts from. */
struct nw_refining {
    nw_cluster *cluster;
    const nw_problem *problem;
    nw_range own;
    nw_triangle hessian;
    float *sizes;   /* [columns]: sqrt(H[j, j]), kept away from zero */
    float *target;  /* [own rows, columns] */
    double damping; /* as the step ended with it; infinite if H could not be factored */
    bool damping_rose;
    bool keeps_zeros; /* the matrix is pruned, and the result can and must keep its zeros */
};

/* Local. If they are to be kept, sets to zero those of values[columns] where one of this rank's rows has one.
 */
void nw_restore_zeros(const nw_refining *refining, int64_t own_row, float *values);

/* Local. The damping that a step starts from, as a share of each H[j, j]. */
double nw_refine_damping(const nw_refining *refining);

/* Local. The flops of multiplying every row by a triangle of the Hessian's size. */
double nw_triangular_flops(const nw_layout *layout);

/* Collective. nw_cholesky from `damping`, noting in `refining` how it ended. */
nw_status nw_refine_cholesky(nw_refining *refining, const nw_cholesky_input *what, double damping,
                             nw_triangle *factor);

/* Collective, and agrees on its status. nw_run_bands, in bands that are tall enough for GEMM. */
nw_status nw_each_band(const nw_refining *refining, int64_t scratch_per_row, nw_band_task *task,
                       void *context);
/* Local. What it holds. */
int64_t nw_each_band_bytes(const nw_workload *load, int64_t scratch_per_row);
