/* Vector quantization with error feedback (after GPTQ, QuIP's LDLQ and GPTVQ).
 *
 * Groups of columns are put in rising order of importance and visited from the last to the first, so that
 * when a group's turn comes, its columns of E L lack only its own term. */
#include <math.h>
#include <stdlib.h>

#include "base/stop.h"
#include "kernels/gemm.h"
#include "method/refine/feedback.h"

typedef struct {
    double importance;
    int64_t group;
} ranked_group;

static int by_importance(const void *first, const void *second)
{
    const ranked_group *a = first, *b = second;
    if (a->importance != b->importance)
        return a->importance < b->importance ? -1 : 1;
    return a->group < b->group ? -1 : 1;
}

/* Sets the order, and the scales and ridge that carry the covariance into the normalized space. */
static void order_groups(nw_feedback *job, ranked_group *ranked, float *scales, float *ridge)
{
    const float *sizes = job->refining->sizes, *column_scales = job->result->column_scales;
    int64_t columns = job->result->layout.columns;
    double largest = 0;
    for (int64_t j = 0; j < columns; j++) {
        double size = (double)sizes[j] * column_scales[j];
        ranked[j / job->dim].group = j / job->dim;
        ranked[j / job->dim].importance += size * size;
        largest = fmax(largest, size);
    }
    qsort(ranked, (size_t)job->groups, sizeof *ranked, by_importance);
    for (int64_t at = 0; at < job->width; at++) {
        int64_t j = ranked[at / job->dim].group * job->dim + at % job->dim;
        job->order[at] = j < columns ? j : -1;
        scales[at] = j < columns ? (float)(column_scales[j] / largest) : 0;
        ridge[at] = j < columns ? fmaxf(powf(scales[at] * sizes[j], 2), 1e-20F) : 1e-20F;
    }
}

/* The group's rows of L. */
static const float *factor_rows(nw_panel panel, int64_t first)
{
    return panel.values + (first - panel.first) * panel.end;
}

/* Inverts a small matrix that is triangular or positive definite, so that it needs no pivoting. */
static void invert(const float *matrix, int64_t stride, int dim, float *inverse)
{
    double work[NW_MAX_DIM][2 * NW_MAX_DIM] = {{0}};
    for (int i = 0; i < dim; i++) {
        for (int j = 0; j < dim; j++)
            work[i][j] = matrix[i * stride + j];
        work[i][dim + i] = 1;
    }
    for (int pivot = 0; pivot < dim; pivot++)
        for (int i = 0; i < dim; i++) {
            double ratio = i == pivot ? 0 : work[i][pivot] / work[pivot][pivot];
            for (int j = 0; j < 2 * dim; j++)
                work[i][j] -= ratio * work[pivot][j];
        }
    for (int i = 0; i < dim; i++)
        for (int j = 0; j < dim; j++)
            inverse[i * dim + j] = (float)(work[i][dim + j] / work[i][i]);
}

/* A feedback pass measures a group by L_gg L_gg^T. */
static void prepare_feedback(nw_feedback *job)
{
    int dim = job->dim;
    for (int64_t first = 0; first < job->width; first += dim) {
        nw_panel panel = nw_triangle_panel(&job->factor, first / job->factor.panel);
        const float *square = factor_rows(panel, first) + first;
        invert(square, panel.end, dim, job->mixers + first * dim);
        for (int i = 0; i < dim; i++) {
            job->weights[first + i] = 0;
            for (int j = 0; j <= i && job->order[first + i] >= 0; j++)
                job->weights[first + i] += square[i * panel.end + j] * square[i * panel.end + j];
        }
    }
}

static float *square_of(const nw_feedback *job, int64_t index)
{
    return job->squares + index * job->factor.panel * job->factor.panel;
}

/* A sweep measures a group by its square of L L^T. */
static void prepare_sweeps(nw_feedback *job)
{
    int dim = job->dim;
#pragma omp parallel for schedule(dynamic)
    for (int64_t index = 0; index < nw_triangle_panels(&job->factor); index++) {
        nw_panel panel = nw_triangle_panel(&job->factor, index);
        float *square = square_of(job, index);
        nw_gemm(panel.count, panel.count, panel.end, 1, nw_row_major(panel.values, panel.end),
                nw_transposed(panel.values, panel.end), 0, square, panel.count);
        for (int64_t at = 0; at < panel.count; at++) {
            float diagonal = square[at * panel.count + at];
            job->weights[panel.first + at] = job->order[panel.first + at] >= 0 ? diagonal : 0;
            if (at % dim == 0)
                invert(square + at * panel.count + at, panel.count, dim,
                       job->mixers + (panel.first + at) * dim);
        }
    }
}

/* point = base + residual mixer. What is not finite falls to zero, and the candidate then loses on its error.
 */
static inline void move_point(const float *base, const float *residual, const float *mixer, int dim,
                              float *point)
{
    for (int j = 0; j < dim; j++) {
        float value = base[j];
        for (int k = 0; k < dim; k++)
            value += residual[k] * mixer[k * dim + j];
        point[j] = fabsf(value) < 1e18F ? value : 0;
    }
}

/* The normalized target in a panel's columns, into out[band, panel.count]. */
static void normalize_panel(const nw_feedback *job, nw_range band, nw_panel panel, float *out)
{
    const nw_refining *refining = job->refining;
    for (int64_t row = 0; row < band.count; row++) {
        const float *target = refining->target + (band.first + row) * job->result->layout.columns;
        float row_scale = job->result->row_scales[refining->own.first + band.first + row];
        for (int64_t at = 0; at < panel.count; at++) {
            int64_t j = job->order[panel.first + at];
            out[row * panel.count + at] = j < 0 ? 0 : target[j] / job->result->column_scales[j] / row_scale;
        }
    }
}

static void feed_back_band(void *context, nw_range band, float *errors)
{
    const nw_feedback *job = context;
    const int dim = job->dim;
    float *residuals = job->residuals + band.first * job->width;
    memset(residuals, 0, (size_t)(band.count * job->width) * sizeof *residuals);
    for (int64_t index = nw_triangle_panels(&job->factor) - 1; index >= 0 && !nw_stop_requested(); index--) {
        nw_panel panel = nw_triangle_panel(&job->factor, index);
        normalize_panel(job, band, panel, errors);
        for (int64_t at = panel.count - dim; at >= 0; at -= dim) {
            int64_t first = panel.first + at, start = first / dim * job->refining->own.count + band.first;
            float *points = job->points + start * dim;
            uint16_t *chosen = job->assignment + start;
            for (int64_t row = 0; row < band.count; row++)
                move_point(errors + row * panel.count + at, residuals + row * job->width + first,
                           job->mixers + first * dim, dim, points + row * dim);
            nw_tree_search(job->tree, points, band.count, job->weights + first, chosen, NULL);
            for (int64_t row = 0; row < band.count; row++)
                for (int j = 0; j < dim; j++)
                    errors[row * panel.count + at + j] -= job->result->codebook[chosen[row] * dim + j];
            nw_gemm(band.count, at + dim, dim, 1, nw_row_major(errors + at, panel.count),
                    nw_row_major(factor_rows(panel, first) + panel.first, panel.end), 1,
                    residuals + panel.first, job->width);
        }
        if (panel.first > 0)
            nw_gemm(band.count, panel.first, panel.count, 1, nw_row_major(errors, panel.count),
                    nw_row_major(panel.values, panel.end), 1, residuals, job->width);
    }
}

/* Takes the centroid proposed for a subvector if that lowers the true loss, and notes the change of error. */
static inline void weigh_change(const nw_feedback *job, const float *gradient, const float *square,
                                int64_t stride, uint16_t proposed, uint16_t *chosen, float *change)
{
    const int dim = job->dim;
    const float *codebook = job->result->codebook;
    float gain = 0;
    for (int j = 0; j < dim; j++)
        change[j] = codebook[*chosen * dim + j] - codebook[proposed * dim + j];
    for (int j = 0; j < dim && proposed != *chosen; j++) {
        float slope = 2 * gradient[j];
        for (int k = 0; k < dim; k++)
            slope += change[k] * square[k * stride + j];
        gain -= slope * change[j];
    }
    if (gain > 0)
        *chosen = proposed;
    else
        memset(change, 0, (size_t)dim * sizeof *change);
}

/* Coordinate descent: each subvector is chosen again with all the others fixed. */
static void sweep_band(void *context, nw_range band, float *scratch)
{
    const nw_feedback *job = context;
    const int dim = job->dim;
    float *residuals = job->residuals + band.first * job->width, *gradients = scratch;
    float *changes = gradients + band.count * job->factor.panel;
    uint16_t *proposed = (uint16_t *)(changes + band.count * job->factor.panel);
    for (int64_t index = nw_triangle_panels(&job->factor) - 1; index >= 0 && !nw_stop_requested(); index--) {
        nw_panel panel = nw_triangle_panel(&job->factor, index);
        nw_gemm(band.count, panel.count, panel.end, 1, nw_row_major(residuals, job->width),
                nw_transposed(panel.values, panel.end), 0, gradients, panel.count);
        for (int64_t at = panel.count - dim; at >= 0; at -= dim) {
            int64_t first = panel.first + at, start = first / dim * job->refining->own.count + band.first;
            const float *square = square_of(job, index) + at * panel.count;
            float *points = job->points + start * dim;
            uint16_t *chosen = job->assignment + start;
            for (int64_t row = 0; row < band.count; row++)
                move_point(job->result->codebook + (int64_t)chosen[row] * dim,
                           gradients + row * panel.count + at, job->mixers + first * dim, dim,
                           points + row * dim);
            memcpy(proposed, chosen, (size_t)band.count * sizeof *chosen);
            nw_tree_search(job->tree, points, band.count, job->weights + first, proposed, NULL);
            for (int64_t row = 0; row < band.count; row++)
                weigh_change(job, gradients + row * panel.count + at, square + at, panel.count, proposed[row],
                             chosen + row, changes + row * panel.count + at);
            if (at > 0)
                nw_gemm(band.count, at, dim, 1, nw_row_major(changes + at, panel.count),
                        nw_row_major(square, panel.count), 1, gradients, panel.count);
        }
        nw_gemm(band.count, panel.end, panel.count, 1, nw_row_major(changes, panel.count),
                nw_row_major(panel.values, panel.end), 1, residuals, job->width);
    }
}

static void adopt_codebook(nw_feedback *job)
{
    nw_round_codebook(job->result);
    nw_tree_build(job->tree, job->result->codebook);
}

static nw_status feed_back(nw_feedback *job)
{
    adopt_codebook(job);
    return nw_each_band(job->refining, job->factor.panel, feed_back_band, job);
}

static nw_status quantize(nw_feedback *job, nw_pool *pool)
{
    nw_refining *refining = job->refining;
    const nw_layout *layout = &job->result->layout;
    int64_t rows = refining->own.count;
    job->factor = nw_factor_alloc(pool, job->width, job->dim);
    job->order = NW_NEW(pool, int64_t, job->width);
    job->mixers = NW_NEW(pool, float, job->width * job->dim);
    job->weights = NW_NEW(pool, float, job->width);
    job->squares = NW_NEW(pool, float, nw_round_up(job->width, job->factor.panel) * job->factor.panel);
    job->residuals = NW_NEW(pool, float, rows * job->width);
    job->points = NW_NEW(pool, float, rows * job->width + 16);
    job->assignment = NW_NEW(pool, uint16_t, rows * job->groups);
    ranked_group *ranked = NW_NEW(pool, ranked_group, job->groups);
    float *scales = NW_NEW(pool, float, job->width), *ridge = NW_NEW(pool, float, job->width);
    job->tree = nw_tree_alloc(pool, layout->centroids, job->dim);
    NW_TRY(nw_agree_to_go_on(refining->cluster, pool));

    order_groups(job, ranked, scales, ridge);
    NW_TRY(nw_refine_factor(refining, &(nw_factoring){&refining->covariance, job->order, scales, ridge, 0},
                            nw_refine_damping(refining), &job->factor));
    if (isinf(refining->damping))
        return NW_OK;

    /* The paper's codebook and indices are the first guess. */
    for (int64_t row = 0; row < rows; row++) {
        const uint8_t *indices =
            job->result->indices + (refining->own.first + row) * nw_index_row_bytes(layout);
        for (int64_t at = 0; at < job->groups; at++)
            job->assignment[at * rows + row] =
                (uint16_t)nw_index_at(indices, ranked[at].group, layout->index_bits);
    }
    prepare_feedback(job);
    nw_points points = {layout->rows, refining->own, job->groups, job->dim, job->points, job->weights};
    nw_codebook codebook = {layout->centroids, job->result->codebook, job->assignment};
    nw_refine_effort effort = nw_refine_effort_for(layout);
    for (int refit = 0; refit < effort.refits; refit++) {
        NW_TRY(feed_back(job));
        NW_TRY(nw_kmeans_refit(refining->cluster, &points, NW_REFIT_ITERATIONS, &codebook));
    }
    NW_TRY(feed_back(job));
    prepare_sweeps(job);
    for (int sweep = 0; sweep < effort.sweeps; sweep++) {
        NW_TRY(nw_each_band(refining, 2 * job->factor.panel + 1, sweep_band, job));
        if (sweep < effort.descents) {
            NW_TRY(nw_descend_codebook(job));
            adopt_codebook(job);
        }
    }

    uint16_t *in_stored_order = (uint16_t *)job->points;
    for (int64_t at = 0; at < job->groups; at++)
        memcpy(in_stored_order + ranked[at].group * rows, job->assignment + at * rows,
               (size_t)rows * sizeof *in_stored_order);
    return nw_pack_assignment(refining->cluster, in_stored_order, job->result);
}

nw_status nw_refine_quantized(nw_refining *refining, nw_tensor *result, nw_pool *pool)
{
    int64_t groups = nw_subvectors_per_row(&result->layout);
    nw_feedback job = {.refining = refining,
                       .result = result,
                       .dim = result->layout.dim,
                       .groups = groups,
                       .width = groups * result->layout.dim};
    return quantize(&job, pool);
}
