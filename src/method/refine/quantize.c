/* Refined vector quantization. Error feedback takes turns with K-means on the subvectors as feedback shifted
 * them; then coordinate descent on the indices takes turns with gradient steps on the codebook. Feedback
 * visits the most important groups first. */
#include <math.h>
#include <stdlib.h>

#include "base/stop.h"
#include "kernels/gemm.h"
#include "method/refine/feedback.h"
#include "method/refine/quantize.h"
#include "method/vq/quantize.h"
#include "method/vq/tree.h"

enum { REFIT_ITERATIONS = 2 };

typedef struct {
    int refits;         /* passes of feedback that K-means follows; one more comes last */
    int descents;       /* passes of coordinate descent */
    int codebook_steps; /* one after each of the first passes of descent */
} effort;

static effort effort_for(const nw_layout *layout)
{
    /* With more subvectors than this for each centroid, the codebook has too little freedom to repay the
     * work. */
    enum { CROWDED = 256 };
    bool crowded = layout->rows * nw_subvectors_per_row(layout) > CROWDED * layout->centroids;
    return crowded ? (effort){2, 1, 0} : (effort){4, 3, 3};
}

static int by_importance(const void *first, const void *second)
{
    const nw_ranked_group *a = first, *b = second;
    if (a->importance != b->importance)
        return a->importance < b->importance ? -1 : 1;
    return a->group < b->group ? -1 : 1;
}

/* Sets the order, and the scales and ridge that carry the Hessian into the normalized space. */
static void order_groups(nw_vq_refining *vq)
{
    nw_ranked_group *ranked = vq->ranked;
    float *scales = vq->scales, *ridge = vq->ridge;
    const float *sizes = vq->refining->sizes, *column_scales = vq->result->column_scales;
    int64_t columns = vq->result->layout.columns;
    double largest = 0;
    for (int64_t j = 0; j < columns; j++) {
        double size = (double)sizes[j] * column_scales[j];
        ranked[j / vq->dim].group = j / vq->dim;
        ranked[j / vq->dim].importance += size * size;
        largest = fmax(largest, size);
    }
    qsort(ranked, (size_t)vq->groups, sizeof *ranked, by_importance);
    for (int64_t at = 0; at < vq->width; at++) {
        int64_t j = ranked[at / vq->dim].group * vq->dim + at % vq->dim;
        vq->order[at] = j < columns ? j : -1;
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
static void prepare_feedback(nw_vq_refining *vq)
{
    int dim = vq->dim;
    for (int64_t first = 0; first < vq->width; first += dim) {
        nw_panel panel = nw_triangle_panel(&vq->factor, first / vq->factor.panel);
        const float *square = factor_rows(panel, first) + first;
        invert(square, panel.end, dim, vq->mixers + first * dim);
        for (int i = 0; i < dim; i++) {
            vq->weights[first + i] = 0;
            for (int j = 0; j <= i && vq->order[first + i] >= 0; j++)
                vq->weights[first + i] += square[i * panel.end + j] * square[i * panel.end + j];
        }
    }
}

static float *square_of(const nw_vq_refining *vq, int64_t index)
{
    return vq->squares + index * vq->factor.panel * vq->factor.panel;
}

/* Coordinate descent measures a group by its square of L L^T. */
static void prepare_descent(nw_vq_refining *vq)
{
    nw_cluster *cluster = vq->refining->cluster;
    const int dim = vq->dim;
    const int64_t panels = nw_triangle_panels(&vq->factor), height = vq->factor.panel;
    const nw_range own = nw_own_rows(cluster, panels);
#pragma omp parallel for schedule(dynamic)
    for (int64_t index = own.first; index < own.first + own.count; index++) {
        nw_panel panel = nw_triangle_panel(&vq->factor, index);
        nw_gemm(panel.count, panel.count, panel.end, 1, nw_row_major(panel.values, panel.end),
                nw_transposed(panel.values, panel.end), 0, square_of(vq, index), panel.count);
    }
    nw_cluster_gather_shares(cluster, vq->squares, panels, 1, 4 * height * height, true);
#pragma omp parallel for schedule(dynamic)
    for (int64_t index = 0; index < panels; index++) {
        nw_panel panel = nw_triangle_panel(&vq->factor, index);
        float *square = square_of(vq, index);
        for (int64_t at = 0; at < panel.count; at++) {
            float diagonal = square[at * panel.count + at];
            vq->weights[panel.first + at] = vq->order[panel.first + at] >= 0 ? diagonal : 0;
            if (at % dim == 0)
                invert(square + at * panel.count + at, panel.count, dim,
                       vq->mixers + (panel.first + at) * dim);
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

/* The normalized target. */
static void load_target(void *context, nw_range band, nw_range columns, float *out)
{
    const nw_vq_refining *vq = context;
    const nw_refining *refining = vq->refining;
    for (int64_t row = 0; row < band.count; row++) {
        const float *target = refining->target + (band.first + row) * vq->result->layout.columns;
        float row_scale = vq->result->row_scales[refining->own.first + band.first + row];
        for (int64_t at = 0; at < columns.count; at++) {
            int64_t j = vq->order[columns.first + at];
            out[row * columns.count + at] = j < 0 ? 0 : target[j] / vq->result->column_scales[j] / row_scale;
        }
    }
}

/* The nearest centroid to W_g + R_g inv(L_gg), under the diagonal of L_gg L_gg^T. */
static void round_to_centroids(void *context, const nw_feedback_group *group)
{
    const nw_vq_refining *vq = context;
    const int dim = vq->dim;
    const int64_t first = group->columns.first, rows = group->band.count;
    const int64_t start = first / dim * vq->refining->own.count + group->band.first;
    float *points = vq->points + start * dim;
    uint16_t *chosen = vq->assignment + start;
    for (int64_t row = 0; row < rows; row++)
        move_point(group->errors + row * group->error_stride, group->residuals + row * group->residual_stride,
                   vq->mixers + first * dim, dim, points + row * dim);
    nw_tree_search(vq->tree, points, rows, vq->weights + first, chosen, NULL);
    for (int64_t row = 0; row < rows; row++)
        for (int j = 0; j < dim; j++)
            group->errors[row * group->error_stride + j] -= vq->result->codebook[chosen[row] * dim + j];
}

/* Takes the centroid proposed for a subvector if that lowers the true loss, and notes the change of error. */
static inline void weigh_change(const nw_vq_refining *vq, const float *gradient, const float *square,
                                int64_t stride, uint16_t proposed, uint16_t *chosen, float *change)
{
    const int dim = vq->dim;
    const float *codebook = vq->result->codebook;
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

static int64_t descent_scratch_per_row(const nw_vq_refining *vq)
{
    return 2 * vq->factor.panel + 1;
}

/* Coordinate descent: each subvector is chosen again with all the others fixed. */
static void descend_band(void *context, nw_range band, float *scratch)
{
    const nw_vq_refining *vq = context;
    const int dim = vq->dim;
    float *residuals = vq->residuals + band.first * vq->width, *gradients = scratch;
    float *changes = gradients + band.count * vq->factor.panel;
    uint16_t *proposed = (uint16_t *)(changes + band.count * vq->factor.panel);
    for (int64_t index = nw_triangle_panels(&vq->factor) - 1; index >= 0 && !nw_stop_requested(); index--) {
        nw_panel panel = nw_triangle_panel(&vq->factor, index);
        nw_gemm(band.count, panel.count, panel.end, 1, nw_row_major(residuals, vq->width),
                nw_transposed(panel.values, panel.end), 0, gradients, panel.count);
        for (int64_t at = panel.count - dim; at >= 0; at -= dim) {
            int64_t first = panel.first + at, start = first / dim * vq->refining->own.count + band.first;
            const float *square = square_of(vq, index) + at * panel.count;
            float *points = vq->points + start * dim;
            uint16_t *chosen = vq->assignment + start;
            for (int64_t row = 0; row < band.count; row++)
                move_point(vq->result->codebook + (int64_t)chosen[row] * dim,
                           gradients + row * panel.count + at, vq->mixers + first * dim, dim,
                           points + row * dim);
            memcpy(proposed, chosen, (size_t)band.count * sizeof *chosen);
            nw_tree_search(vq->tree, points, band.count, vq->weights + first, proposed, NULL);
            for (int64_t row = 0; row < band.count; row++)
                weigh_change(vq, gradients + row * panel.count + at, square + at, panel.count, proposed[row],
                             chosen + row, changes + row * panel.count + at);
            if (at > 0)
                nw_gemm(band.count, at, dim, 1, nw_row_major(changes + at, panel.count),
                        nw_row_major(square, panel.count), 1, gradients, panel.count);
        }
        nw_gemm(band.count, panel.end, panel.count, 1, nw_row_major(changes, panel.count),
                nw_row_major(panel.values, panel.end), 1, residuals, vq->width);
    }
}

static void adopt_codebook(nw_vq_refining *vq)
{
    nw_round_codebook(vq->result);
    nw_build_tree_together(vq->refining->cluster, vq->tree, vq->result->codebook);
}

static nw_status feed_back(nw_vq_refining *vq)
{
    adopt_codebook(vq);
    nw_feedback feedback = {.factor = &vq->factor,
                            .group = vq->dim,
                            .load = load_target,
                            .round = round_to_centroids,
                            .context = vq,
                            .residuals = vq->residuals};
    return nw_each_band(vq->refining, nw_feedback_scratch_per_row(&feedback), nw_feed_back_band, &feedback);
}

static nw_vq_refining set_up(nw_pool *pool, const nw_layout *layout, int64_t own_rows)
{
    const int64_t groups = nw_subvectors_per_row(layout), width = groups * layout->dim;
    const nw_triangle factor = nw_cholesky_alloc(pool, width, layout->dim);
    return (nw_vq_refining){.dim = layout->dim,
                            .groups = groups,
                            .width = width,
                            .order = NW_NEW(pool, int64_t, width),
                            .ranked = NW_NEW(pool, nw_ranked_group, groups),
                            .scales = NW_NEW(pool, float, width),
                            .ridge = NW_NEW(pool, float, width),
                            .factor = factor,
                            .tree = nw_tree_alloc(pool, layout->centroids, layout->dim),
                            .mixers = NW_NEW(pool, float, layout->dim *width),
                            .weights = NW_NEW(pool, float, width),
                            .squares = NW_NEW(pool, float, nw_round_up(width, factor.panel) * factor.panel),
                            .residuals = NW_NEW(pool, float, own_rows *width),
                            .points = NW_NEW(pool, float, own_rows *width + 16),
                            .assignment = NW_NEW(pool, uint16_t, own_rows * groups)};
}

static nw_status quantize(nw_refining *refining, nw_tensor *result, nw_pool *pool)
{
    const nw_layout *layout = &result->layout;
    const int64_t rows = refining->own.count;
    nw_vq_refining state = set_up(pool, layout, rows), *vq = &state;
    vq->refining = refining;
    vq->result = result;
    NW_TRY(nw_agree_to_go_on(refining->cluster, pool));

    order_groups(vq);
    const nw_cholesky_input input = {&refining->hessian, vq->order, vq->scales, vq->ridge, 0};
    NW_TRY(nw_refine_cholesky(refining, &input, nw_refine_damping(refining), &vq->factor));
    if (isinf(refining->damping))
        return NW_OK;

    /* The paper's codebook and indices are the first guess. */
    for (int64_t row = 0; row < rows; row++) {
        const uint8_t *indices =
            vq->result->indices + (refining->own.first + row) * nw_index_row_bytes(layout);
        for (int64_t at = 0; at < vq->groups; at++)
            vq->assignment[at * rows + row] =
                (uint16_t)nw_index_at(indices, vq->ranked[at].group, layout->index_bits);
    }
    prepare_feedback(vq);
    nw_points points = {layout->rows, refining->own, vq->groups, vq->dim, vq->points, vq->weights};
    nw_codebook codebook = {layout->centroids, vq->result->codebook, vq->assignment};
    const effort rounds = effort_for(layout);
    for (int refit = 0; refit < rounds.refits; refit++) {
        NW_TRY(feed_back(vq));
        NW_TRY(nw_kmeans_refit(refining->cluster, &points, REFIT_ITERATIONS, &codebook));
    }
    NW_TRY(feed_back(vq));
    prepare_descent(vq);
    for (int pass = 0; pass < rounds.descents; pass++) {
        NW_TRY(nw_each_band(refining, descent_scratch_per_row(vq), descend_band, vq));
        if (pass < rounds.codebook_steps) {
            NW_TRY(nw_descend_codebook(vq));
            adopt_codebook(vq);
        }
    }

    uint16_t *in_stored_order = (uint16_t *)vq->points;
    for (int64_t at = 0; at < vq->groups; at++)
        memcpy(in_stored_order + vq->ranked[at].group * rows, vq->assignment + at * rows,
               (size_t)rows * sizeof *in_stored_order);
    return nw_pack_assignment(refining->cluster, in_stored_order, vq->result);
}

static int64_t peak_bytes(const nw_workload *load)
{
    nw_pool counter = NW_COUNTING_POOL;
    const nw_vq_refining vq = set_up(&counter, &load->layout, load->own_rows);
    const int64_t in_bands = nw_each_band_bytes(load, descent_scratch_per_row(&vq));
    const int64_t for_codebook =
        nw_max(nw_kmeans_bytes(&load->layout, load->threads), nw_descend_codebook_bytes(&vq, load));
    return counter.bytes + nw_max(nw_max(nw_cholesky_bytes(&vq.factor), in_bands), for_codebook);
}

static void add_work(const nw_layout *layout, nw_method_work *work)
{
    const effort rounds = effort_for(layout);
    const int feedbacks = rounds.refits + 1;
    work->flops += (feedbacks + 2 * (rounds.descents + rounds.codebook_steps)) * nw_triangular_flops(layout);
    work->weights += (double)layout->rows * (double)layout->columns;
    work->searches += (feedbacks + rounds.refits * REFIT_ITERATIONS + rounds.descents) *
                      (double)layout->rows * (double)nw_subvectors_per_row(layout);
    const int steps = rounds.refits * REFIT_ITERATIONS + rounds.codebook_steps;
    const int64_t diagonal_squares =
        4 * layout->columns * nw_triangle_panel_height(layout->columns, layout->dim);
    work->gathered_bytes += steps * nw_kmeans_step_bytes(layout) + (double)diagonal_squares;
    work->gathers += NW_KMEANS_GATHERS_A_STEP * steps;
}

const nw_refine_step nw_vq_refine_step = {quantize, peak_bytes, add_work};
