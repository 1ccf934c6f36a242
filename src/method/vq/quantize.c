#include <math.h>

#include "base/hash.h"
#include "base/numbers.h"
#include "method/methods.h"
#include "method/normalize.h"

typedef struct {
    const nw_tensor *weights, *result;
    nw_range own;
    float *points;    /* [groups, own.count, dim] */
    double *row_sums; /* [rows] */
} cutting;

static void cut_row(void *context, int64_t row, float *values)
{
    const cutting *job = context;
    const nw_layout *layout = &job->result->layout;
    const float row_scale = job->result->row_scales[row], *column_scales = job->result->column_scales;
    nw_widen_row(job->weights, row, values);
    for (int64_t j = 0; j < layout->columns; j++)
        values[j] = values[j] / column_scales[j] / row_scale;
    double sum = 0;
    float *point = job->points + (row - job->own.first) * layout->dim;
    for (int64_t first = 0; first < layout->columns;
         first += layout->dim, point += job->own.count * layout->dim)
        for (int64_t j = 0; j < nw_min(layout->dim, layout->columns - first); j++) {
            point[j] = values[first + j];
            sum += values[first + j];
        }
    job->row_sums[row] = sum;
}

/* The normalized subvectors of this rank's rows, padded with the matrix's mean. */
static nw_status cut_subvectors(nw_cluster *cluster, cutting *job)
{
    const nw_layout *layout = &job->result->layout;
    NW_TRY(nw_each_row(cluster, layout->rows, layout->columns, cut_row, job));
    double mean =
        nw_sum_rows(cluster, job->row_sums, layout->rows) / (double)(layout->rows * layout->columns);
    int64_t last = nw_subvectors_per_row(layout) - 1;
    for (int64_t row = 0; row < job->own.count; row++)
        for (int64_t j = layout->columns - last * layout->dim; j < layout->dim; j++)
            job->points[(last * job->own.count + row) * layout->dim + j] = (float)mean;
    return NW_OK;
}

/* With no input ever seen, every column counts alike. */
static void weigh_columns(const double *squares, int64_t columns, float *weights)
{
    double largest = 0;
    for (int64_t j = 0; j < columns; j++)
        largest = fmax(largest, squares[j]);
    for (int64_t j = 0; j < columns; j++)
        weights[j] = largest > 0 ? (float)(squares[j] / largest) : 1;
}

void nw_round_codebook(nw_tensor *result)
{
    for (int64_t i = 0; i < result->layout.centroids * result->layout.dim; i++)
        result->codebook[i] = nw_round_bf16(result->codebook[i]);
}

typedef struct {
    const uint16_t *assignment;
    nw_range own;
    nw_tensor *result;
} packing;

static void pack_row(void *context, int64_t row, __attribute__((unused)) float *scratch)
{
    const packing *job = context;
    const nw_layout *layout = &job->result->layout;
    nw_pack_indices(job->assignment + (row - job->own.first), job->own.count, nw_subvectors_per_row(layout),
                    layout->index_bits, job->result->indices + row * nw_index_row_bytes(layout));
}

nw_status nw_pack_assignment(nw_cluster *cluster, const uint16_t *assignment, nw_tensor *result)
{
    packing job = {assignment, nw_own_rows(cluster, result->layout.rows), result};
    return nw_each_row(cluster, result->layout.rows, 0, pack_row, &job);
}

nw_status nw_quantize(nw_cluster *cluster, const nw_problem *problem, nw_tensor *result, nw_outcome *outcome,
                      nw_pool *pool)
{
    const nw_layout *layout = &result->layout;
    const nw_settings *settings = &problem->settings;
    int64_t groups = nw_subvectors_per_row(layout);
    cutting cut = {problem->weights, result, nw_own_rows(cluster, layout->rows), NULL, NULL};
    cut.points = NW_NEW(pool, float, groups *cut.own.count * layout->dim + 16);
    cut.row_sums = NW_NEW(pool, double, layout->rows);
    float *weights = NW_NEW(pool, float, groups * layout->dim);
    nw_codebook codebook = {layout->centroids, result->codebook,
                            NW_NEW(pool, uint16_t, groups * cut.own.count)};
    NW_TRY(nw_agree_to_go_on(cluster, pool));

    NW_TRY(nw_normalize_scales(cluster, problem->weights, settings->normalize, true, result->column_scales,
                               result->row_scales));
    NW_TRY(cut_subvectors(cluster, &cut));
    weigh_columns(problem->squares, layout->columns, weights);

    nw_points points = {layout->rows, cut.own, groups, layout->dim, cut.points, weights};
    nw_kmeans_settings kmeans = {settings->init, settings->schedule, settings->iterations,
                                 nw_hash_text(problem->name, problem->seed)};
    NW_TRY(nw_kmeans_fit(cluster, &points, &kmeans, &codebook, &outcome->history));
    nw_round_codebook(result);
    NW_TRY(nw_kmeans_assign(cluster, &points, &codebook));
    return nw_pack_assignment(cluster, codebook.assignment, result);
}
