#include "method/compress.h"

#include <math.h>

#include "base/numbers.h"
#include "encoding/encoding.h"
#include "method/methods.h"
#include "method/refine/refine.h"

nw_layout nw_compressed_layout(const nw_layout *dense, const nw_settings *settings)
{
    const nw_method_row *method = nw_methods[settings->method];
    if (!method->run)
        return nw_layout_as_kept(dense);
    nw_layout layout = nw_layout_widened(dense);
    layout.kept = layout.keep = layout.group = 0; /* of a pruned matrix */
    /* Only weights that are kept exactly need f32. Scales and exports take the model's type. */
    if (method->encoding != NW_SPARSE)
        layout.dtype = dense->dtype;
    layout.encoding = method->encoding;
    if (method->lay_out)
        method->lay_out(settings, &layout);
    return layout;
}

/* NULL unless the matrix is to be refined. */
static const nw_refine_step *refine_step(const nw_settings *settings)
{
    return settings->refine ? nw_methods[settings->method]->refine : NULL;
}

typedef struct {
    const nw_problem *problem;
    const nw_tensor *result;
    double *errors, *sizes; /* [rows] */
} measuring;

static measuring set_up_measuring(nw_pool *pool, int64_t rows)
{
    return (measuring){.errors = NW_NEW(pool, double, rows), .sizes = NW_NEW(pool, double, rows)};
}

static void measure_row(void *context, int64_t row, float *scratch)
{
    const measuring *work = context;
    int64_t columns = work->result->layout.columns;
    float *original = scratch, *difference = scratch + columns;
    nw_widen_row(work->problem->weights, row, original);
    nw_widen_row(work->result, row, difference);
    for (int64_t j = 0; j < columns; j++)
        difference[j] = 0.5F * original[j] - 0.5F * difference[j]; /* halves cannot overflow */
    work->errors[row] = 4 * nw_weighted_squares(columns, difference, work->problem->squares);
    work->sizes[row] = nw_weighted_squares(columns, original, work->problem->squares);
}

static nw_status measure_error(nw_cluster *cluster, const nw_problem *problem, const nw_tensor *result,
                               nw_outcome *outcome, nw_pool *pool)
{
    int64_t rows = result->layout.rows;
    measuring work = set_up_measuring(pool, rows);
    work.problem = problem;
    work.result = result;
    NW_TRY(nw_agree_to_go_on(cluster, pool));
    NW_TRY(nw_each_row(cluster, rows, 2 * result->layout.columns, measure_row, &work));
    double error = nw_sum_rows(cluster, work.errors, rows), size = nw_sum_rows(cluster, work.sizes, rows);
    outcome->relative_error = size > 0 ? error / size : 0;
    outcome->size = size;
    if (!isfinite(outcome->relative_error))
        return nw_fail(NW_BAD_INPUT, "tensor %s: its weights are too near the largest f32 to be compressed",
                       problem->name);
    return NW_OK;
}

nw_status nw_relative_error(nw_cluster *cluster, const nw_problem *problem, const nw_tensor *result,
                            double *error)
{
    nw_pool pool = {0};
    nw_outcome outcome = {0};
    nw_status status = measure_error(cluster, problem, result, &outcome, &pool);
    *error = outcome.relative_error;
    nw_pool_free(&pool);
    return status;
}

/* Brings together the arrays of which each rank made only its own rows. `offsets` is [ranks + 1]. */
static void gather_rows(nw_cluster *cluster, const nw_tensor *result, bool everywhere, int64_t *offsets)
{
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_layout_arrays(&result->layout, arrays); i < count; i++) {
        if (!arrays[i].gathered)
            continue;
        void *data = nw_array_data(result, &arrays[i]);
        for (int rank = 0; rank < nw_cluster_size(cluster); rank++) {
            nw_range rows = nw_cluster_share(cluster, rank, result->layout.rows, 1);
            offsets[rank + 1] = nw_array_row_offset(result, &arrays[i], rows.first + rows.count);
        }
        nw_cluster_gather(cluster, data, offsets, everywhere);
    }
}

static nw_status compress(nw_cluster *cluster, const nw_problem *problem, nw_tensor *result,
                          nw_outcome *outcome, nw_pool *pool)
{
    nw_layout layout = nw_compressed_layout(&problem->weights->layout, &problem->settings);
    const nw_method_row *method = nw_methods[problem->settings.method];
    if (!method->run)
        return nw_cluster_agree(cluster, nw_tensor_copy_as_kept(result, problem->weights));
    NW_TRY(nw_cluster_agree(cluster, nw_tensor_alloc(result, &layout)));
    NW_TRY(method->run(cluster, problem, result, outcome, pool));
    nw_pool_free(pool);
    if (refine_step(&problem->settings))
        NW_TRY(nw_refine(cluster, problem, method->refine, result, outcome));
    NW_TRY(measure_error(cluster, problem, result, outcome, pool));
    int64_t *offsets = NW_NEW(pool, int64_t, nw_cluster_size(cluster) + 1);
    NW_TRY(nw_cluster_agree(cluster, nw_pool_status(pool)));
    gather_rows(cluster, result, problem->everywhere, offsets);
    return NW_OK;
}

int64_t nw_compress_matrix_shared_bytes(const nw_layout *dense, const nw_settings *settings)
{
    /* The Hessian, and its factor, which is no smaller than this. */
    return refine_step(settings)
               ? 4 * nw_triangle_floats(dense->columns, NW_MOMENT_PANEL) + 2 * dense->columns * dense->columns
               : 0;
}

nw_status nw_compress_matrix(nw_cluster *cluster, const nw_problem *problem, nw_tensor *result,
                             nw_outcome *outcome)
{
    *result = (nw_tensor){0};
    memset(outcome, 0, sizeof *outcome);
    if (refine_step(&problem->settings) && !problem->moments)
        return nw_fail(NW_BAD_INPUT, "--refine needs the full covariance, which only a calibration gives");
    nw_pool pool = {0};
    nw_status status = compress(cluster, problem, result, outcome, &pool);
    nw_pool_free(&pool);
    if (status != NW_OK)
        nw_tensor_free(result);
    return status;
}

int64_t nw_compress_matrix_bytes(const nw_layout *dense, const nw_settings *settings, int ranks, int threads)
{
    /* What no pool counts: the padding of each allocation, the gather's offsets, and the threads' stacks. */
    const int64_t uncounted = (1 << 20) + (int64_t)threads * (1 << 18);
    const nw_method_row *method = nw_methods[settings->method];
    const nw_workload load = {nw_compressed_layout(dense, settings), nw_ceil_div(dense->rows, ranks),
                              threads};
    nw_pool counter = NW_COUNTING_POOL;
    set_up_measuring(&counter, dense->rows);
    /* Each stage frees what it holds before the next begins. */
    int64_t most = counter.bytes + nw_each_row_bytes(2 * dense->columns, threads);
    if (method->run)
        most = nw_max(most, method->bytes(&load));
    if (refine_step(settings))
        most = nw_max(most, nw_refine_bytes(&load, method->refine));
    return most + uncounted;
}

nw_method_work nw_compress_matrix_work(const nw_layout *dense, const nw_settings *settings)
{
    const nw_method_row *method = nw_methods[settings->method];
    const nw_layout layout = nw_compressed_layout(dense, settings);
    nw_method_work work = {0};
    if (method->run)
        method->add_work(&layout, settings, &work);
    if (refine_step(settings))
        nw_refine_add_work(&layout, method->refine, &work);
    return work;
}
