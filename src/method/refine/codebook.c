/* One step of gradient descent on the codebook. K-means fits a centroid to each of its subvectors alone, but
 * under the full Hessian their errors interact. The direction is the gradient of sum_i r2[i]^2 |E[i] L|^2
 * over its diagonal curvature, and the step is the exact minimum along it. It gains most where centroids have
 * few subvectors. */
#include <math.h>

#include "base/stop.h"
#include "kernels/gemm.h"
#include "method/refine/quantize.h"

typedef struct {
    nw_vq_refining *vq;
    float *row_weights;          /* [rows]: r2 squared, at most 1 */
    float *direction;            /* [centroids, dim] */
    int64_t *totals;             /* [dim, centroids, 2]: the gradient, and the curvature along each value */
    double *slopes, *curvatures; /* [rows]: along the direction */
    double *largest;             /* [own rows]: of the row's gradient */
    float step;
} descent;

/* The gradient of each weight, residuals L^T, into the points as [own rows, width]. */
static void gradient_band(void *context, nw_range band, __attribute__((unused)) float *scratch)
{
    const descent *state = context;
    const nw_vq_refining *vq = state->vq;
    float *gradients = vq->points + band.first * vq->width;
    for (int64_t index = 0; index < nw_triangle_panels(&vq->factor) && !nw_stop_requested(); index++) {
        nw_panel panel = nw_triangle_panel(&vq->factor, index);
        nw_gemm(band.count, panel.count, panel.end, 1,
                nw_row_major(vq->residuals + band.first * vq->width, vq->width),
                nw_transposed(panel.values, panel.end), 0, gradients + panel.first, vq->width);
    }
    for (int64_t row = 0; row < band.count; row++) {
        float largest = 0, *gradient = gradients + row * vq->width;
        for (int64_t at = 0; at < vq->width; at++) {
            gradient[at] = fabsf(gradient[at]) < INFINITY ? gradient[at] : 0;
            largest = fabsf(gradient[at]) > largest ? fabsf(gradient[at]) : largest;
        }
        state->largest[band.first + row] = largest;
    }
}

/* The totals are integers, so that they do not depend on how the rows are spread. */
static void choose_direction(descent *state)
{
    const nw_vq_refining *vq = state->vq;
    const nw_range own = vq->refining->own;
    const nw_layout *layout = &vq->result->layout;
    double largest[2] = {1e-300, 1e-300};
    for (int64_t row = 0; row < own.count; row++)
        largest[0] = fmax(largest[0], state->largest[row]);
    for (int64_t at = 0; at < vq->width; at++)
        largest[1] = fmax(largest[1], vq->weights[at]);
    nw_cluster_max(vq->refining->cluster, largest, 2);
    const double room = 0x1p61 / (double)(layout->rows * vq->groups);
#pragma omp parallel for
    for (int j = 0; j < vq->dim; j++)
        for (int64_t row = 0; row < own.count && !nw_stop_requested(); row++) {
            const double weight = room * state->row_weights[own.first + row];
            const double units[2] = {fmin(weight / largest[0], 1e300), fmin(weight / largest[1], 1e300)};
            for (int64_t group = 0, at = j; group < vq->groups; group++, at += vq->dim) {
                int64_t *total =
                    state->totals + 2 * (j * layout->centroids + vq->assignment[group * own.count + row]);
                total[0] += (int64_t)(units[0] * vq->points[row * vq->width + at]);
                total[1] += (int64_t)(units[1] * vq->weights[at]);
            }
        }
    nw_cluster_sum(vq->refining->cluster, state->totals, 2 * layout->centroids * vq->dim);
    /* Where rounding has left little of the curvature, the ratio means nothing. */
    enum { LEAST_CURVATURE = 1024 };
    for (int64_t i = 0; i < layout->centroids; i++)
        for (int j = 0; j < vq->dim; j++) {
            const int64_t *total = state->totals + 2 * (j * layout->centroids + i);
            if (total[1] >= LEAST_CURVATURE)
                state->direction[i * vq->dim + j] =
                    (float)((double)total[0] / (double)total[1] * (largest[0] / largest[1]));
        }
}

/* What a whole step would take from the residuals, into the points as [own rows, width]. */
static void change_band(void *context, nw_range band, float *moves)
{
    const descent *state = context;
    const nw_vq_refining *vq = state->vq;
    const nw_range own = vq->refining->own;
    float *changes = vq->points + band.first * vq->width;
    memset(changes, 0, (size_t)(band.count * vq->width) * sizeof *changes);
    for (int64_t index = 0; index < nw_triangle_panels(&vq->factor) && !nw_stop_requested(); index++) {
        nw_panel panel = nw_triangle_panel(&vq->factor, index);
        for (int64_t at = 0; at < panel.count; at += vq->dim) {
            const uint16_t *chosen = vq->assignment + (panel.first + at) / vq->dim * own.count + band.first;
            for (int64_t row = 0; row < band.count; row++)
                for (int j = 0; j < vq->dim; j++)
                    moves[row * panel.count + at + j] = state->direction[chosen[row] * vq->dim + j];
        }
        nw_gemm(band.count, panel.end, panel.count, 1, nw_row_major(moves, panel.count),
                nw_row_major(panel.values, panel.end), 1, changes, vq->width);
    }
    for (int64_t row = band.first; row < band.first + band.count; row++) {
        double slope = 0, curvature = 0;
        for (int64_t at = row * vq->width; at < (row + 1) * vq->width; at++) {
            slope += (double)vq->points[at] * vq->residuals[at];
            curvature += (double)vq->points[at] * vq->points[at];
        }
        state->slopes[own.first + row] = slope * state->row_weights[own.first + row];
        state->curvatures[own.first + row] = curvature * state->row_weights[own.first + row];
    }
}

static void step_band(void *context, nw_range band, __attribute__((unused)) float *scratch)
{
    const descent *state = context;
    const nw_vq_refining *vq = state->vq;
    for (int64_t at = band.first * vq->width; at < (band.first + band.count) * vq->width; at++)
        vq->residuals[at] -= state->step * vq->points[at];
}

static descent set_up(nw_pool *pool, const nw_layout *layout, int64_t own_rows)
{
    const int64_t values = layout->centroids * layout->dim;
    return (descent){.row_weights = NW_NEW(pool, float, layout->rows),
                     .direction = NW_NEW(pool, float, values),
                     .totals = NW_NEW(pool, int64_t, 2 * values),
                     .slopes = NW_NEW(pool, double, layout->rows),
                     .curvatures = NW_NEW(pool, double, layout->rows),
                     .largest = NW_NEW(pool, double, own_rows)};
}

int64_t nw_descend_codebook_bytes(const nw_vq_refining *vq, const nw_workload *load)
{
    nw_pool counter = NW_COUNTING_POOL;
    set_up(&counter, &load->layout, load->own_rows);
    return counter.bytes + nw_each_band_bytes(load, vq->factor.panel);
}

static nw_status descend(nw_vq_refining *vq, nw_pool *pool)
{
    nw_refining *refining = vq->refining;
    int64_t rows = vq->result->layout.rows, values = vq->result->layout.centroids * vq->dim;
    descent state = set_up(pool, &vq->result->layout, refining->own.count);
    state.vq = vq;
    NW_TRY(nw_agree_to_go_on(refining->cluster, pool));
    float largest_scale = 0;
    for (int64_t row = 0; row < rows; row++)
        largest_scale = fmaxf(largest_scale, vq->result->row_scales[row]);
    for (int64_t row = 0; row < rows; row++)
        state.row_weights[row] = powf(vq->result->row_scales[row] / largest_scale, 2);

    NW_TRY(nw_each_band(refining, 0, gradient_band, &state));
    choose_direction(&state);
    NW_TRY(nw_each_band(refining, vq->factor.panel, change_band, &state));
    double slope = nw_sum_rows(refining->cluster, state.slopes, rows);
    state.step = (float)(slope / nw_sum_rows(refining->cluster, state.curvatures, rows));
    bool sound = state.step > 0;
    for (int64_t i = 0; i < values; i++)
        sound = sound && fabsf(state.step * state.direction[i]) < 1e15F;
    if (!sound)
        return NW_OK;
    for (int64_t i = 0; i < values; i++)
        vq->result->codebook[i] += state.step * state.direction[i];
    return nw_each_band(refining, 0, step_band, &state);
}

nw_status nw_descend_codebook(nw_vq_refining *vq)
{
    nw_pool pool = {0};
    nw_status status = descend(vq, &pool);
    nw_pool_free(&pool);
    return status;
}
