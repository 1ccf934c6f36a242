/* K-means fits a centroid to each of its subvectors alone. Under the full covariance their errors interact,
 * and a step down the true gradient gains the more, the fewer subvectors a centroid has. */
#include <math.h>

#include "base/stop.h"
#include "kernels/gemm.h"
#include "method/refine/feedback.h"

typedef struct {
    nw_feedback *job;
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
    const nw_feedback *job = state->job;
    float *gradients = job->points + band.first * job->width;
    for (int64_t index = 0; index < nw_triangle_panels(&job->factor) && !nw_stop_requested(); index++) {
        nw_panel panel = nw_triangle_panel(&job->factor, index);
        nw_gemm(band.count, panel.count, panel.end, 1,
                nw_row_major(job->residuals + band.first * job->width, job->width),
                nw_transposed(panel.values, panel.end), 0, gradients + panel.first, job->width);
    }
    for (int64_t row = 0; row < band.count; row++) {
        float largest = 0, *gradient = gradients + row * job->width;
        for (int64_t at = 0; at < job->width; at++) {
            gradient[at] = fabsf(gradient[at]) < INFINITY ? gradient[at] : 0;
            largest = fabsf(gradient[at]) > largest ? fabsf(gradient[at]) : largest;
        }
        state->largest[band.first + row] = largest;
    }
}

/* The totals are integers, so that they do not depend on how the rows are spread. */
static void choose_direction(descent *state)
{
    const nw_feedback *job = state->job;
    const nw_range own = job->refining->own;
    const nw_layout *layout = &job->result->layout;
    double largest[2] = {1e-300, 1e-300};
    for (int64_t row = 0; row < own.count; row++)
        largest[0] = fmax(largest[0], state->largest[row]);
    for (int64_t at = 0; at < job->width; at++)
        largest[1] = fmax(largest[1], job->weights[at]);
    nw_cluster_max(job->refining->cluster, largest, 2);
    const double room = 0x1p61 / (double)(layout->rows * job->groups);
#pragma omp parallel for
    for (int j = 0; j < job->dim; j++)
        for (int64_t row = 0; row < own.count && !nw_stop_requested(); row++) {
            const double weight = room * state->row_weights[own.first + row];
            const double units[2] = {fmin(weight / largest[0], 1e300), fmin(weight / largest[1], 1e300)};
            for (int64_t group = 0, at = j; group < job->groups; group++, at += job->dim) {
                int64_t *total =
                    state->totals + 2 * (j * layout->centroids + job->assignment[group * own.count + row]);
                total[0] += (int64_t)(units[0] * job->points[row * job->width + at]);
                total[1] += (int64_t)(units[1] * job->weights[at]);
            }
        }
    nw_cluster_sum(job->refining->cluster, state->totals, 2 * layout->centroids * job->dim);
    /* Where rounding has left little of the curvature, the ratio means nothing. */
    enum { LEAST_CURVATURE = 1024 };
    for (int64_t i = 0; i < layout->centroids; i++)
        for (int j = 0; j < job->dim; j++) {
            const int64_t *total = state->totals + 2 * (j * layout->centroids + i);
            if (total[1] >= LEAST_CURVATURE)
                state->direction[i * job->dim + j] =
                    (float)((double)total[0] / (double)total[1] * (largest[0] / largest[1]));
        }
}

/* What a whole step would take from the residuals, into the points as [own rows, width]. */
static void change_band(void *context, nw_range band, float *moves)
{
    const descent *state = context;
    const nw_feedback *job = state->job;
    const nw_range own = job->refining->own;
    float *changes = job->points + band.first * job->width;
    memset(changes, 0, (size_t)(band.count * job->width) * sizeof *changes);
    for (int64_t index = 0; index < nw_triangle_panels(&job->factor) && !nw_stop_requested(); index++) {
        nw_panel panel = nw_triangle_panel(&job->factor, index);
        for (int64_t at = 0; at < panel.count; at += job->dim) {
            const uint16_t *chosen = job->assignment + (panel.first + at) / job->dim * own.count + band.first;
            for (int64_t row = 0; row < band.count; row++)
                for (int j = 0; j < job->dim; j++)
                    moves[row * panel.count + at + j] = state->direction[chosen[row] * job->dim + j];
        }
        nw_gemm(band.count, panel.end, panel.count, 1, nw_row_major(moves, panel.count),
                nw_row_major(panel.values, panel.end), 1, changes, job->width);
    }
    for (int64_t row = band.first; row < band.first + band.count; row++) {
        double slope = 0, curvature = 0;
        for (int64_t at = row * job->width; at < (row + 1) * job->width; at++) {
            slope += (double)job->points[at] * job->residuals[at];
            curvature += (double)job->points[at] * job->points[at];
        }
        state->slopes[own.first + row] = slope * state->row_weights[own.first + row];
        state->curvatures[own.first + row] = curvature * state->row_weights[own.first + row];
    }
}

static void step_band(void *context, nw_range band, __attribute__((unused)) float *scratch)
{
    const descent *state = context;
    const nw_feedback *job = state->job;
    for (int64_t at = band.first * job->width; at < (band.first + band.count) * job->width; at++)
        job->residuals[at] -= state->step * job->points[at];
}

static nw_status descend(nw_feedback *job, nw_pool *pool)
{
    nw_refining *refining = job->refining;
    int64_t rows = job->result->layout.rows, values = job->result->layout.centroids * job->dim;
    descent state = {.job = job,
                     .row_weights = NW_NEW(pool, float, rows),
                     .direction = NW_NEW(pool, float, values),
                     .totals = NW_NEW(pool, int64_t, 2 * values),
                     .slopes = NW_NEW(pool, double, rows),
                     .curvatures = NW_NEW(pool, double, rows),
                     .largest = NW_NEW(pool, double, refining->own.count)};
    NW_TRY(nw_agree_to_go_on(refining->cluster, pool));
    float largest_scale = 0;
    for (int64_t row = 0; row < rows; row++)
        largest_scale = fmaxf(largest_scale, job->result->row_scales[row]);
    for (int64_t row = 0; row < rows; row++)
        state.row_weights[row] = powf(job->result->row_scales[row] / largest_scale, 2);

    NW_TRY(nw_each_band(refining, 0, gradient_band, &state));
    choose_direction(&state);
    NW_TRY(nw_each_band(refining, job->factor.panel, change_band, &state));
    double slope = nw_sum_rows(refining->cluster, state.slopes, rows);
    state.step = (float)(slope / nw_sum_rows(refining->cluster, state.curvatures, rows));
    bool sound = state.step > 0;
    for (int64_t i = 0; i < values; i++)
        sound = sound && fabsf(state.step * state.direction[i]) < 1e15F;
    if (!sound)
        return NW_OK;
    for (int64_t i = 0; i < values; i++)
        job->result->codebook[i] += state.step * state.direction[i];
    return nw_each_band(refining, 0, step_band, &state);
}

nw_status nw_descend_codebook(nw_feedback *job)
{
    nw_pool pool = {0};
    nw_status status = descend(job, &pool);
    nw_pool_free(&pool);
    return status;
}
