/* The steps that refining shares between pruning and quantization: the target, and the choice at the end. */
#include "method/refine/refine.h"

#include <math.h>
#include <omp.h>

#include "base/log.h"
#include "base/stop.h"
#include "kernels/gemm.h"

enum { TALLEST_BAND = 384 };

/* As a share of a typical channel's variance. */
#define LEAST_VARIANCE 0.01

/* What a covariance says of other text is noisier, the wider it is and the fewer tokens it has seen. The
 * constants are those that gave the least error on held-out text. */
static double damping_for(int64_t columns, int64_t tokens, double caution)
{
    return fmin(1, 0.03 + caution * sqrt((double)columns) / (double)tokens);
}

double nw_refine_damping(const nw_refining *refining)
{
    return damping_for(refining->covariance.size, refining->problem->moments->tokens, 140);
}

/* What an output site should add is in large part beyond its input's reach, and so is noise to the fit. */
static double aim_damping(const nw_refining *refining)
{
    const nw_moments *moments = refining->problem->moments;
    return damping_for(refining->covariance.size, moments->followed_tokens,
                       moments->aims_are_outputs ? 180 : 60);
}

nw_status nw_each_band(const nw_refining *refining, int64_t scratch_per_row, nw_band_task *task,
                       void *context)
{
    int64_t rows = refining->own.count, threads = omp_get_max_threads();
    int64_t bands = nw_round_up(nw_ceil_div(nw_max(rows, 1), TALLEST_BAND), threads);
    int64_t height = nw_ceil_div(nw_max(rows, 1), bands),
            stride = nw_round_up(height * scratch_per_row + 16, 16);
    nw_pool pool = {0};
    float *scratch = NW_NEW(&pool, float, threads *stride);
#pragma omp parallel for schedule(dynamic)
    for (int64_t first = 0; first < rows; first += height)
        if (scratch && !nw_stop_requested())
            task(context, (nw_range){first, nw_min(height, rows - first)},
                 scratch + stride * omp_get_thread_num());
    nw_status status = nw_agree_to_go_on(refining->cluster, &pool);
    nw_pool_free(&pool);
    return status;
}

nw_status nw_refine_factor(nw_refining *refining, const nw_factoring *what, double damping,
                           nw_triangle *factor)
{
    refining->damping = damping;
    NW_TRY(nw_factor(refining->cluster, what, &refining->damping, factor));
    refining->damping_rose |= refining->damping > damping;
    return NW_OK;
}

int64_t nw_refine_bytes(const nw_layout *compressed, int ranks, int threads)
{
    int64_t rows = nw_ceil_div(compressed->rows, ranks), columns = compressed->columns + compressed->dim;
    int64_t panel = nw_triangle_panel_height(columns, 1),
            band_rows = nw_min(rows + threads, threads * TALLEST_BAND);
    int64_t triangles = nw_triangle_floats(columns, NW_MOMENT_PANEL) + nw_triangle_floats(columns, panel);
    int64_t row_floats = 3 * rows * columns + band_rows * (columns + 2 * NW_MOMENT_PANEL);
    int64_t codebook_floats = 5 * compressed->centroids * compressed->dim + 7 * compressed->rows;
    return 4 * (codebook_floats + triangles + row_floats + 3 * NW_MOMENT_PANEL * columns) +
           nw_layout_bytes(compressed);
}

nw_refine_effort nw_refine_effort_for(const nw_layout *quantized)
{
    /* With more subvectors than this for each centroid, the codebook has too little freedom to repay the
     * work. */
    enum { CROWDED = 256 };
    bool crowded = quantized->rows * nw_subvectors_per_row(quantized) > CROWDED * quantized->centroids;
    return crowded ? (nw_refine_effort){2, 1, 0} : (nw_refine_effort){4, 3, 3};
}

nw_refine_work nw_refine_cost(const nw_layout *compressed)
{
    double rows = (double)compressed->rows, columns = (double)compressed->columns;
    bool quantizes = compressed->encoding == NW_VQ;
    nw_refine_effort effort = quantizes ? nw_refine_effort_for(compressed) : (nw_refine_effort){0};
    /* In triangular products: the aim, the three judgements, and the recipe's own. */
    double products =
        3 + 3 + (quantizes ? effort.refits + 1 + 2 * (effort.sweeps + effort.descents) : 2 * NW_ADMM_STEPS);
    return (nw_refine_work){
        .flops = (products * rows + 2 * columns / 3) * columns * (columns + NW_MOMENT_PANEL),
        .searches = quantizes ? effort.refits * (1 + NW_REFIT_ITERATIONS) + 1 + effort.sweeps : 0,
        .selections = quantizes ? 1 : NW_ADMM_STEPS,
        .sent_bytes = (int64_t)(4 * columns * (2 * columns + fmin(rows, columns)))};
}

/* Adds a sum to the covariance, and takes the channels' sizes from it. False if it has overflowed. */
static bool add_covariance(nw_refining *refining, const nw_product_sum *sum, float *scratch)
{
    nw_triangle *covariance = &refining->covariance;
    bool finite = true;
    double log_total = 0, live = 0;
    for (int64_t index = 0; index < nw_triangle_panels(covariance); index++) {
        nw_panel panel = nw_triangle_panel(covariance, index);
        int64_t floats = nw_product_sum_get(refining->cluster, sum, index, true, scratch);
        for (int64_t i = 0; i < floats; i++)
            panel.values[i] += scratch[i];
        finite = finite && nw_all_finite(NW_F32, panel.values, floats);
        for (int64_t i = panel.first; i < panel.end; i++) {
            float variance = refining->sizes[i] = panel.values[(i - panel.first) * panel.end + i];
            log_total += variance > 0 ? log((double)variance) : 0;
            live += variance > 0;
        }
    }
    /* The geometric mean, since a few huge channels would rule an arithmetic one. */
    double least = LEAST_VARIANCE * (live > 0 ? exp(log_total / live) : 1);
    for (int64_t i = 0; i < covariance->size; i++)
        refining->sizes[i] = (float)sqrt(refining->sizes[i] + least);
    return finite;
}

typedef struct {
    nw_refining *refining;
    nw_triangle factor;
    float *scales; /* [columns]: one over the sizes */
    float *wanted; /* [own rows, columns]: z^T x' for the outputs z that the dense model gives */
} aiming;

/* Least squares for weights that give the wanted outputs from x', with a pull towards the dense weights. */
static void aim_band(void *context, nw_range band, float *scratch)
{
    const aiming *job = context;
    int64_t columns = job->factor.size;
    float *target = job->refining->target + band.first * columns,
          *wanted = job->wanted + band.first * columns;
    const float damping = (float)job->refining->damping, *sizes = job->refining->sizes;
    for (int64_t row = 0; row < band.count; row++)
        for (int64_t j = 0, at = row * columns; j < columns; j++, at++)
            wanted[at] = wanted[at] * job->scales[j] + damping * sizes[j] * target[at];
    nw_factor_solve(&job->factor, wanted, band.count, scratch);
    for (int64_t row = 0; row < band.count; row++) {
        float *solved = wanted + row * columns;
        for (int64_t j = 0; j < columns; j++)
            solved[j] *= job->scales[j];
        if (nw_all_finite(NW_F32, solved, columns))
            memcpy(target + row * columns, solved, (size_t)columns * sizeof *solved);
    }
}

static nw_status find_wanted(aiming *job, float *panel)
{
    const nw_refining *refining = job->refining;
    const nw_moments *moments = refining->problem->moments;
    int64_t columns = job->factor.size;
    nw_status status = NW_OK;
    for (int64_t index = 0; index < nw_product_sum_panels(&moments->aims); index++) {
        int64_t first = index * NW_MOMENT_PANEL;
        int64_t count = nw_product_sum_get(refining->cluster, &moments->aims, index, true, panel) / columns;
        int64_t from = nw_max(first, refining->own.first);
        int64_t to = nw_min(first + count, refining->own.first + refining->own.count);
        if (moments->aims_are_outputs && from < to)
            memcpy(job->wanted + (from - refining->own.first) * columns, panel + (from - first) * columns,
                   (size_t)((to - from) * columns) * sizeof *panel);
        if (!moments->aims_are_outputs && refining->own.count > 0 && status == NW_OK)
            status = nw_gemm_threaded(refining->own.count, columns, count, 1,
                                      nw_row_major(refining->target + first, columns),
                                      nw_row_major(panel, columns), 1, job->wanted, columns);
    }
    return nw_cluster_agree(refining->cluster, status);
}

/* Moves the target from the dense weights to those that best undo the error of all that came before. */
static nw_status aim(nw_refining *refining, float *panel, nw_pool *pool)
{
    int64_t columns = refining->covariance.size;
    aiming job = {refining, nw_factor_alloc(pool, columns, 1), NW_NEW(pool, float, columns),
                  NW_NEW(pool, float, refining->own.count *columns)};
    NW_TRY(nw_agree_to_go_on(refining->cluster, pool));
    for (int64_t j = 0; j < columns; j++)
        job.scales[j] = 1 / refining->sizes[j];
    NW_TRY(find_wanted(&job, panel));
    NW_TRY(nw_refine_factor(refining, &(nw_factoring){.source = &refining->covariance, .scales = job.scales},
                            aim_damping(refining), &job.factor));
    return isinf(refining->damping) ? NW_OK : nw_each_band(refining, job.factor.panel, aim_band, &job);
}

typedef struct {
    const nw_refining *refining;
    const nw_tensor *candidate;
    double *errors; /* [rows] */
} judging;

static void judge_band(void *context, nw_range band, float *scratch)
{
    const judging *job = context;
    const nw_refining *refining = job->refining;
    int64_t columns = refining->covariance.size, first = refining->own.first + band.first;
    const float *target = refining->target + band.first * columns;
    if (job->candidate)
        nw_tensor_widen_rows(job->candidate, first, band.count, scratch);
    for (int64_t i = 0; i < band.count * columns; i++)
        scratch[i] = job->candidate ? target[i] - scratch[i] : target[i];
    nw_triangle_quadratic(&refining->covariance, scratch, band.count, scratch + band.count * columns,
                          job->errors + first);
}

/* The squared error of a candidate's outputs; of outputs that are all zero, if it is NULL. */
static nw_status judge(const nw_refining *refining, const nw_tensor *candidate, double *by_row, double *error)
{
    judging job = {refining, candidate, by_row};
    NW_TRY(nw_each_band(refining, refining->covariance.size + NW_MOMENT_PANEL, judge_band, &job));
    *error = nw_sum_rows(refining->cluster, by_row, refining->problem->weights->layout.rows);
    return NW_OK;
}

static nw_status keep_the_better(const nw_refining *refining, nw_tensor *result, nw_tensor *candidate,
                                 nw_outcome *outcome, nw_pool *pool)
{
    double *by_row = NW_NEW(pool, double, result->layout.rows), size, plain, refined;
    NW_TRY(nw_agree_to_go_on(refining->cluster, pool));
    NW_TRY(judge(refining, NULL, by_row, &size));
    NW_TRY(judge(refining, result, by_row, &plain));
    NW_TRY(judge(refining, candidate, by_row, &refined));
    outcome->refined = isfinite(refined) && refined < plain;
    if (size > 0 && isfinite(size) && isfinite(plain)) {
        outcome->plain_output_error = plain / size;
        outcome->output_error = (outcome->refined ? refined : plain) / size;
    }
    if (outcome->refined) {
        nw_tensor unused = *result;
        *result = *candidate;
        *candidate = unused;
    } else {
        nw_log("%s: keeping the plain result, which refining did not beat", refining->problem->name);
    }
    return NW_OK;
}

static nw_status give_up(const nw_problem *problem)
{
    nw_warn("%s: keeping the plain result, since its input's covariance is beyond the range of f32",
            problem->name);
    return NW_OK;
}

/* `kept` lasts to the end, and `step` is emptied between steps. */
static nw_status refine(nw_refining *refining, nw_tensor *result, nw_tensor *candidate, nw_outcome *outcome,
                        nw_pool *kept, nw_pool *step)
{
    const nw_problem *problem = refining->problem;
    int64_t columns = result->layout.columns;
    refining->covariance = (nw_triangle){columns, NW_MOMENT_PANEL, NULL, NULL};
    refining->covariance.values = NW_NEW(kept, float, nw_triangle_floats(columns, NW_MOMENT_PANEL));
    refining->sizes = NW_NEW(kept, float, columns);
    refining->target = NW_NEW(kept, float, refining->own.count *columns);
    float *panel = NW_NEW(kept, float, NW_MOMENT_PANEL *columns);
    NW_TRY(nw_agree_to_go_on(refining->cluster, kept));
    nw_tensor_widen_rows(problem->weights, refining->own.first, refining->own.count, refining->target);

    if (!add_covariance(refining, &problem->moments->followed, panel))
        return give_up(problem);
    NW_TRY(aim(refining, panel, step));
    nw_pool_free(step);
    if (problem->moments->others.rows > 0 && !add_covariance(refining, &problem->moments->others, panel))
        return give_up(problem);

    NW_TRY(nw_cluster_agree(refining->cluster, nw_tensor_copy(candidate, result)));
    NW_TRY((result->layout.encoding == NW_VQ ? nw_refine_quantized : nw_refine_pruned)(refining, candidate,
                                                                                       step));
    nw_pool_free(step);
    if (isinf(refining->damping))
        return give_up(problem);
    if (refining->damping_rose)
        nw_warn("%s: its input's covariance is nearly singular, so the damping was raised", problem->name);
    outcome->damping = refining->damping;
    return keep_the_better(refining, result, candidate, outcome, step);
}

nw_status nw_refine(nw_cluster *cluster, const nw_problem *problem, nw_tensor *result, nw_outcome *outcome)
{
    nw_refining refining = {
        .cluster = cluster, .problem = problem, .own = nw_own_rows(cluster, result->layout.rows)};
    nw_tensor candidate = {0};
    nw_pool kept = {0}, step = {0};
    nw_status status = refine(&refining, result, &candidate, outcome, &kept, &step);
    nw_pool_free(&kept);
    nw_pool_free(&step);
    nw_tensor_free(&candidate);
    return status;
}
