/* NoWag-VQ: rows of the normalized matrix Wn are cut into subvectors of `dim` weights, and K-means minimizes
 *
 *     sum over i, j of h[j] (Wn[i, j] - Q[i, j])^2,    with h the Hessian's diagonal. */
#include "method/vq/quantize.h"

#include <math.h>

#include "base/hash.h"
#include "base/numbers.h"
#include "method/normalize.h"

static nw_status check(const nw_settings *settings)
{
    if (settings->dim < 1 || settings->dim > NW_MAX_DIM)
        return nw_fail(NW_BAD_INPUT, "--dim must be from 1 to %d", NW_MAX_DIM);
    double index_bits = settings->bits * (double)settings->dim;
    if (!(index_bits > 0.5 && index_bits < NW_MAX_INDEX_BITS + 0.5) ||
        fabs(index_bits - round(index_bits)) > 5e-3)
        return nw_fail(NW_BAD_INPUT,
                       "--bits %g times --dim %lld is %g; it must be a whole number from 1 to %d",
                       settings->bits, (long long)settings->dim, index_bits, NW_MAX_INDEX_BITS);
    if (settings->iterations < 0)
        return nw_fail(NW_BAD_INPUT, "--iterations must not be negative");
    return NW_OK;
}

static void lay_out(const nw_settings *settings, nw_layout *layout)
{
    layout->dim = (int32_t)settings->dim;
    layout->index_bits = (int32_t)lround(settings->bits * (double)settings->dim);
    layout->centroids = nw_min(1LL << layout->index_bits, layout->rows * nw_subvectors_per_row(layout));
}

typedef struct {
    const nw_tensor *weights, *result;
    nw_range own;
    float *points;         /* [groups, own.count, dim] */
    double *row_sums;      /* [rows] */
    float *column_weights; /* [groups, dim] */
    uint16_t *assignment;  /* [groups, own.count] */
} quantizing;

static quantizing set_up(nw_pool *pool, const nw_layout *layout, nw_range own)
{
    const int64_t groups = nw_subvectors_per_row(layout);
    return (quantizing){.own = own,
                        .points = NW_NEW(pool, float, own.count *groups * layout->dim + 16),
                        .row_sums = NW_NEW(pool, double, layout->rows),
                        .column_weights = NW_NEW(pool, float, layout->dim *groups),
                        .assignment = NW_NEW(pool, uint16_t, own.count * groups)};
}

static void cut_row(void *context, int64_t row, float *values)
{
    const quantizing *work = context;
    const nw_layout *layout = &work->result->layout;
    const float row_scale = work->result->row_scales[row], *column_scales = work->result->column_scales;
    nw_widen_row(work->weights, row, values);
    for (int64_t j = 0; j < layout->columns; j++)
        values[j] = values[j] / column_scales[j] / row_scale;
    double sum = 0;
    float *point = work->points + (row - work->own.first) * layout->dim;
    for (int64_t first = 0; first < layout->columns;
         first += layout->dim, point += work->own.count * layout->dim)
        for (int64_t j = 0; j < nw_min(layout->dim, layout->columns - first); j++) {
            point[j] = values[first + j];
            sum += values[first + j];
        }
    work->row_sums[row] = sum;
}

/* The normalized subvectors of this rank's rows, padded with the matrix's mean. */
static nw_status cut_subvectors(nw_cluster *cluster, quantizing *work)
{
    const nw_layout *layout = &work->result->layout;
    NW_TRY(nw_each_row(cluster, layout->rows, layout->columns, cut_row, work));
    double mean =
        nw_sum_rows(cluster, work->row_sums, layout->rows) / (double)(layout->rows * layout->columns);
    int64_t last = nw_subvectors_per_row(layout) - 1;
    for (int64_t row = 0; row < work->own.count; row++)
        for (int64_t j = layout->columns - last * layout->dim; j < layout->dim; j++)
            work->points[(last * work->own.count + row) * layout->dim + j] = (float)mean;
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
    const packing *work = context;
    const nw_layout *layout = &work->result->layout;
    nw_pack_indices(work->assignment + (row - work->own.first), work->own.count,
                    nw_subvectors_per_row(layout), layout->index_bits,
                    work->result->indices + row * nw_index_row_bytes(layout));
}

nw_status nw_pack_assignment(nw_cluster *cluster, const uint16_t *assignment, nw_tensor *result)
{
    packing work = {assignment, nw_own_rows(cluster, result->layout.rows), result};
    return nw_each_row(cluster, result->layout.rows, 0, pack_row, &work);
}

static nw_status quantize(nw_cluster *cluster, const nw_problem *problem, nw_tensor *result,
                          nw_outcome *outcome, nw_pool *pool)
{
    const nw_layout *layout = &result->layout;
    const nw_settings *settings = &problem->settings;
    int64_t groups = nw_subvectors_per_row(layout);
    quantizing work = set_up(pool, layout, nw_own_rows(cluster, layout->rows));
    work.weights = problem->weights;
    work.result = result;
    nw_codebook codebook = {layout->centroids, result->codebook, work.assignment};
    NW_TRY(nw_agree_to_go_on(cluster, pool));

    NW_TRY(nw_normalize_scales(cluster, problem->weights, settings->normalize, true, result->column_scales,
                               result->row_scales));
    NW_TRY(cut_subvectors(cluster, &work));
    weigh_columns(problem->squares, layout->columns, work.column_weights);

    nw_points points = {layout->rows, work.own, groups, layout->dim, work.points, work.column_weights};
    nw_kmeans_settings kmeans = {settings->init, settings->schedule, settings->iterations,
                                 nw_hash_text(problem->name, problem->seed)};
    NW_TRY(nw_kmeans_fit(cluster, &points, &kmeans, &codebook, &outcome->history));
    nw_round_codebook(result);
    NW_TRY(nw_kmeans_assign(cluster, &points, &codebook));
    return nw_pack_assignment(cluster, codebook.assignment, result);
}

static int64_t peak_bytes(const nw_workload *load)
{
    nw_pool counter = NW_COUNTING_POOL;
    set_up(&counter, &load->layout, (nw_range){0, load->own_rows});
    return counter.bytes + nw_max(nw_normalize_bytes(load->layout.columns, load->threads),
                                  nw_kmeans_bytes(&load->layout, load->threads));
}

static nw_kmeans_settings kmeans_settings(const nw_settings *settings)
{
    return (nw_kmeans_settings){settings->init, settings->schedule, settings->iterations, 0};
}

static void add_work(const nw_layout *layout, const nw_settings *settings, nw_method_work *work)
{
    const int64_t points = layout->rows * nw_subvectors_per_row(layout);
    const nw_kmeans_settings kmeans = kmeans_settings(settings);
    work->weights += (double)layout->rows * (double)layout->columns;
    /* Each with the final assignment. */
    work->searches += (nw_kmeans_passes(&kmeans, points, layout->centroids) + 1) * (double)points;
    const double steps = (double)nw_kmeans_steps(&kmeans, points, layout->centroids);
    work->tree_centroids += (steps + 1) * (double)layout->centroids;
    work->gathered_bytes +=
        steps * nw_kmeans_step_bytes(layout) + nw_kmeans_seeding_bytes(layout, settings->init);
    work->gathers += NW_KMEANS_GATHERS_A_STEP * steps;
    work->seeded_centroids += (double)layout->centroids;
    work->meets_often = true;
}

const nw_method_row nw_vq_method = {
    .name = "vq",
    .encoding = NW_VQ,
    .keys = {"normalize", "refine", "bits", "dim", "iterations", "init", "schedule"},
    .check = check,
    .lay_out = lay_out,
    .run = quantize,
    .bytes = peak_bytes,
    .add_work = add_work,
    .refine = &nw_vq_refine_step,
};
