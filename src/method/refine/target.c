#include "method/refine/target.h"

#include <math.h>

#include "kernels/gemm.h"
#include "method/refine/strength.h"

/* A row that loses more than this is mostly error, which a gain would only magnify. */
#define MOST_SHRINKAGE 0.25

typedef struct {
    const nw_refining *refining;
    const nw_site_hessian *site_hessian;
    float *wanted; /* [own rows, columns]: z^T x' for the outputs z that the dense model gives; then T */
} regression;

/* Ridge regression towards the dense W: T = (z^T x' + damping W D) inv(x'^T x' + damping D), with D the
 * squares of the sizes on a diagonal. */
static void target_band(void *context, nw_range band, float *scratch)
{
    const regression *work = context;
    int64_t columns = work->site_hessian->regression_factor.size;
    const float *target = work->refining->target + band.first * columns;
    float *wanted = work->wanted + band.first * columns;
    const float damping = (float)work->site_hessian->regression_damping;
    const float *sizes = work->site_hessian->regression_sizes,
                *scales = work->site_hessian->regression_scales;
    for (int64_t row = 0; row < band.count; row++)
        for (int64_t j = 0, at = row * columns; j < columns; j++, at++)
            wanted[at] = wanted[at] * scales[j] + damping * sizes[j] * target[at];
    nw_cholesky_solve(&work->site_hessian->regression_factor, wanted, band.count, scratch);
    for (int64_t row = 0; row < band.count; row++) {
        float *solved = wanted + row * columns;
        for (int64_t j = 0; j < columns; j++)
            solved[j] *= scales[j];
        if (!nw_all_finite(NW_F32, solved, columns))
            memcpy(solved, target + row * columns, (size_t)columns * sizeof *solved);
    }
}

/* Moves the target from the dense weights to those that best undo the error of all that came before. */
static nw_status regress(const nw_refining *refining, const nw_site_hessian *site_hessian, nw_pool *pool)
{
    const nw_product_sum *cross = &refining->problem->moments->cross;
    const int64_t rows = refining->own.count, columns = refining->hessian.size;
    regression work = {refining, site_hessian, NW_NEW(pool, float, rows *columns)};
    NW_TRY(nw_agree_to_go_on(refining->cluster, pool));
    if (!site_hessian->cross)
        nw_product_sum_take_rows(refining->cluster, cross, (nw_row_turn){0}, work.wanted, false);
    nw_status status = NW_OK;
    for (int64_t first = 0; site_hessian->cross && rows > 0 && first < columns && status == NW_OK;
         first += NW_MOMENT_PANEL)
        status = nw_gemm_threaded(rows, columns, nw_min(NW_MOMENT_PANEL, columns - first), 1,
                                  nw_row_major(refining->target + first, columns),
                                  nw_row_major(site_hessian->cross + first * columns, columns), 1,
                                  work.wanted, columns);
    NW_TRY(nw_cluster_agree(refining->cluster, status));
    NW_TRY(nw_each_band(refining, site_hessian->regression_factor.panel, target_band, &work));
    return nw_move_target(refining, work.wanted, pool);
}

typedef struct {
    const nw_refining *refining;
    const nw_tensor *plain;
} restoring;

/* Shrinkage is measured along the dense row, under the Hessian's diagonal: the whole Hessian would hide it
 * behind a few main directions, which come through intact. The plain result shows the encoding's part. */
static void restore_row(void *context, int64_t row, float *scratch)
{
    const restoring *work = context;
    const nw_refining *refining = work->refining;
    const int64_t columns = refining->hessian.size;
    float *target = refining->target + (row - refining->own.first) * columns;
    float *dense = scratch, *plain = scratch + columns;
    nw_widen_row(refining->problem->weights, row, dense);
    nw_widen_row(work->plain, row, plain);
    double size = 0, lost = 0;
    for (int64_t j = 0; j < columns; j++) {
        const double weighted = (double)refining->sizes[j] * refining->sizes[j] * dense[j];
        size += weighted * dense[j];
        lost += weighted * (2.0 * dense[j] - target[j] - plain[j]);
    }
    const float gain = size > 0 ? (float)(1 + fmin(fmax(lost / size, 0), MOST_SHRINKAGE)) : 1;
    for (int64_t j = 0; j < columns; j++)
        target[j] *= gain;
}

nw_status nw_find_target(const nw_refining *refining, const nw_tensor *plain, nw_pool *pool)
{
    const nw_problem *problem = refining->problem;
    const int64_t columns = plain->layout.columns;
#pragma omp parallel for schedule(static)
    for (int64_t row = 0; row < refining->own.count; row++)
        nw_tensor_widen_rows(problem->weights, refining->own.first + row, 1,
                             refining->target + row * columns);
    if (problem->moments->cross.rows > 0 && !isinf(problem->site_hessian->regression_damping))
        NW_TRY(regress(refining, problem->site_hessian, pool));
    nw_pool_free(pool);
    if (!problem->feeds_attention)
        return NW_OK;
    return nw_each_row(refining->cluster, plain->layout.rows, 2 * columns, restore_row,
                       &(restoring){refining, plain});
}
