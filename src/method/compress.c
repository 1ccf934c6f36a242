#include "method/compress.h"

#include <math.h>

#include "base/numbers.h"
#include "encoding/encoding.h"
#include "method/methods.h"
#include "method/refine/refine.h"

static const struct {
    nw_encoding encoding;
    nw_status (*run)(nw_cluster *, const nw_problem *, nw_tensor *, nw_outcome *, nw_pool *);
} methods[NW_METHODS] = {
    [NW_METHOD_VQ] = {NW_VQ, nw_quantize},     [NW_METHOD_PRUNE] = {NW_SPARSE, nw_prune},
    [NW_METHOD_WANDA] = {NW_SPARSE, nw_prune}, [NW_METHOD_MAGNITUDE] = {NW_SPARSE, nw_prune},
    [NW_METHOD_DENSE] = {NW_DENSE, NULL},
};

static int64_t kept_count(const nw_layout *dense, const nw_settings *settings)
{
    const nw_sparsity *sparsity = &settings->sparsity;
    if (sparsity->group)
        return dense->rows *
               (dense->columns / sparsity->group * sparsity->keep +
                nw_ceil_div(dense->columns % sparsity->group * sparsity->keep, sparsity->group));
    if (settings->method == NW_METHOD_WANDA)
        return dense->rows * (dense->columns - nw_removed_count(sparsity->fraction, dense->columns));
    return dense->rows * dense->columns - nw_removed_count(sparsity->fraction, dense->rows * dense->columns);
}

nw_layout nw_compressed_layout(const nw_layout *dense, const nw_settings *settings)
{
    nw_layout layout = *dense;
    layout.encoding = methods[settings->method].encoding;
    if (layout.encoding == NW_SPARSE) {
        layout.kept = kept_count(dense, settings);
        layout.group = settings->sparsity.group;
        layout.keep = layout.group ? settings->sparsity.keep : 0;
    } else if (layout.encoding == NW_VQ) {
        layout.dim = (int32_t)settings->dim;
        layout.index_bits = (int32_t)lround(settings->bits * (double)settings->dim);
        layout.centroids = nw_min(1LL << layout.index_bits, layout.rows * nw_subvectors_per_row(&layout));
    }
    return layout;
}

int64_t nw_compress_matrix_bytes(const nw_layout *dense, const nw_settings *settings, int ranks, int threads)
{
    nw_layout layout = nw_compressed_layout(dense, settings);
    int64_t own_rows = nw_ceil_div(layout.rows, ranks);
    int64_t bytes =
        32 * (layout.rows + layout.columns) + threads * (8 * layout.columns + (1 << 18)) + (1 << 20);
    if (layout.encoding == NW_VQ) {
        int64_t points = own_rows * nw_subvectors_per_row(&layout);
        bytes +=
            points * (4 * layout.dim + 2) + nw_kmeans_bytes(points, layout.centroids, layout.dim, threads);
    }
    return settings->refine && layout.encoding != NW_DENSE ? bytes + nw_refine_bytes(&layout, ranks, threads)
                                                           : bytes;
}

typedef struct {
    const nw_problem *problem;
    const nw_tensor *result;
    double *errors, *sizes; /* [rows] */
} measuring;

static void measure_row(void *context, int64_t row, float *scratch)
{
    const measuring *job = context;
    int64_t columns = job->result->layout.columns;
    float *original = scratch, *difference = scratch + columns;
    nw_widen_row(job->problem->weights, row, original);
    nw_widen_row(job->result, row, difference);
    for (int64_t j = 0; j < columns; j++)
        difference[j] = 0.5F * original[j] - 0.5F * difference[j]; /* halves cannot overflow */
    job->errors[row] = 4 * nw_weighted_squares(columns, difference, job->problem->squares);
    job->sizes[row] = nw_weighted_squares(columns, original, job->problem->squares);
}

static nw_status measure_error(nw_cluster *cluster, const nw_problem *problem, const nw_tensor *result,
                               double *relative_error, nw_pool *pool)
{
    int64_t rows = result->layout.rows;
    measuring job = {problem, result, NW_NEW(pool, double, rows), NW_NEW(pool, double, rows)};
    NW_TRY(nw_agree_to_go_on(cluster, pool));
    NW_TRY(nw_each_row(cluster, rows, 2 * result->layout.columns, measure_row, &job));
    double error = nw_sum_rows(cluster, job.errors, rows), size = nw_sum_rows(cluster, job.sizes, rows);
    *relative_error = size > 0 ? error / size : 0;
    if (!isfinite(*relative_error))
        return nw_fail(NW_BAD_INPUT, "tensor %s: its weights are too near the largest f32 to be compressed",
                       problem->name);
    return NW_OK;
}

nw_status nw_relative_error(nw_cluster *cluster, const nw_problem *problem, const nw_tensor *result,
                            double *error)
{
    nw_pool pool = {0};
    nw_status status = measure_error(cluster, problem, result, error, &pool);
    nw_pool_free(&pool);
    return status;
}

/* Brings together the arrays of which each rank made only its own rows. */
static nw_status gather_rows(nw_cluster *cluster, nw_tensor *result, bool everywhere, nw_pool *pool)
{
    const int ranks = nw_cluster_size(cluster);
    int64_t *offsets = NW_NEW(pool, int64_t, ranks + 1);
    NW_TRY(nw_cluster_agree(cluster, nw_pool_status(pool)));
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_layout_arrays(&result->layout, arrays); i < count; i++) {
        if (!arrays[i].gathered)
            continue;
        for (int rank = 0; rank < ranks; rank++) {
            nw_range rows = nw_cluster_share(cluster, rank, result->layout.rows, 1);
            offsets[rank + 1] = nw_array_row_offset(result, &arrays[i], rows.first + rows.count);
        }
        nw_cluster_gather(cluster, nw_array_data(result, &arrays[i]), offsets, everywhere);
    }
    return NW_OK;
}

static nw_status compress(nw_cluster *cluster, const nw_problem *problem, nw_tensor *result,
                          nw_outcome *outcome, nw_pool *pool)
{
    nw_layout layout = nw_compressed_layout(&problem->weights->layout, &problem->settings);
    if (layout.encoding == NW_DENSE)
        return nw_cluster_agree(cluster, nw_tensor_copy(result, problem->weights));
    NW_TRY(nw_cluster_agree(cluster, nw_tensor_alloc(result, &layout)));
    NW_TRY(methods[problem->settings.method].run(cluster, problem, result, outcome, pool));
    nw_pool_free(pool);
    if (problem->settings.refine)
        NW_TRY(nw_refine(cluster, problem, result, outcome));
    NW_TRY(measure_error(cluster, problem, result, &outcome->relative_error, pool));
    return gather_rows(cluster, result, problem->everywhere, pool);
}

nw_status nw_compress_matrix(nw_cluster *cluster, const nw_problem *problem, nw_tensor *result,
                             nw_outcome *outcome)
{
    *result = (nw_tensor){0};
    memset(outcome, 0, sizeof *outcome);
    if (problem->settings.refine && problem->settings.method != NW_METHOD_DENSE && !problem->moments)
        return nw_fail(NW_BAD_INPUT, "--refine needs the full covariance, which only a calibration gives");
    nw_pool pool = {0};
    nw_status status = compress(cluster, problem, result, outcome, &pool);
    nw_pool_free(&pool);
    if (status != NW_OK)
        nw_tensor_free(result);
    return status;
}
