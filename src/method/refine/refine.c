/* What refining shares among methods: the Hessian, the target, and the choice between the two results. */
#include "method/refine/refine.h"

#include <math.h>

#include "base/log.h"
#include "kernels/gemm.h"

enum { TALLEST_BAND = 384 };

/* As a share of a typical channel's variance. */
#define LEAST_VARIANCE 0.01

/* A Hessian generalizes worse, and needs more damping, the wider it is and the fewer tokens it sums. The
 * constants are those that gave the least error on held-out text. */
static double damping_for(int64_t columns, int64_t tokens, double caution)
{
    return fmin(1, 0.03 + caution * sqrt((double)columns) / (double)tokens);
}

double nw_refine_damping(const nw_refining *refining)
{
    return damping_for(refining->hessian.size, refining->problem->moments->tokens, 140);
}

/* A wanted output includes the residual stream's error, most of which no linear map of the input can give.
 * The fit sees that as noise, so it is damped more. */
static double aim_damping(const nw_refining *refining)
{
    const nw_moments *moments = refining->problem->moments;
    return damping_for(refining->hessian.size, moments->followed_tokens,
                       moments->aims_are_outputs ? 180 : 60);
}

int64_t nw_each_band_bytes(const nw_workload *load, int64_t scratch_per_row)
{
    return nw_run_bands_bytes((nw_banding){load->own_rows, TALLEST_BAND, scratch_per_row}, load->threads);
}

nw_status nw_each_band(const nw_refining *refining, int64_t scratch_per_row, nw_band_task *task,
                       void *context)
{
    return nw_run_bands(refining->cluster, (nw_banding){refining->own.count, TALLEST_BAND, scratch_per_row},
                        task, context);
}

nw_status nw_refine_cholesky(nw_refining *refining, const nw_cholesky_input *what, double damping,
                             nw_triangle *factor)
{
    refining->damping = damping;
    NW_TRY(nw_cholesky(refining->cluster, what, &refining->damping, factor));
    refining->damping_rose |= refining->damping > damping;
    return NW_OK;
}

/* Adds a sum to the Hessian, and takes the channels' sizes from it. False if it has overflowed. */
static bool add_hessian(nw_refining *refining, const nw_product_sum *sum, float *scratch)
{
    nw_triangle *hessian = &refining->hessian;
    bool finite = true;
    double log_total = 0, live = 0;
    for (int64_t index = 0; index < nw_triangle_panels(hessian); index++) {
        nw_panel panel = nw_triangle_panel(hessian, index);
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
    for (int64_t i = 0; i < hessian->size; i++)
        refining->sizes[i] = (float)sqrt(refining->sizes[i] + least);
    return finite;
}

typedef struct {
    nw_refining *refining;
    nw_triangle factor;
    float *scales; /* [columns]: one over the sizes */
    float *wanted; /* [own rows, columns]: z^T x' for the outputs z that the dense model gives */
} aiming;

static aiming set_up_aiming(nw_refining *refining, nw_pool *pool)
{
    const int64_t columns = refining->hessian.size;
    return (aiming){refining, nw_cholesky_alloc(pool, columns, 1), NW_NEW(pool, float, columns),
                    NW_NEW(pool, float, refining->own.count *columns)};
}

/* Ridge regression towards the dense W: T = (z^T x' + damping W D) inv(x'^T x' + damping D), with D the
 * squares of the sizes on a diagonal. */
static void aim_band(void *context, nw_range band, float *scratch)
{
    const aiming *work = context;
    int64_t columns = work->factor.size;
    float *target = work->refining->target + band.first * columns,
          *wanted = work->wanted + band.first * columns;
    const float damping = (float)work->refining->damping, *sizes = work->refining->sizes;
    for (int64_t row = 0; row < band.count; row++)
        for (int64_t j = 0, at = row * columns; j < columns; j++, at++)
            wanted[at] = wanted[at] * work->scales[j] + damping * sizes[j] * target[at];
    nw_cholesky_solve(&work->factor, wanted, band.count, scratch);
    for (int64_t row = 0; row < band.count; row++) {
        float *solved = wanted + row * columns;
        for (int64_t j = 0; j < columns; j++)
            solved[j] *= work->scales[j];
        if (nw_all_finite(NW_F32, solved, columns))
            memcpy(target + row * columns, solved, (size_t)columns * sizeof *solved);
    }
}

static nw_status find_wanted(aiming *work, float *panel)
{
    const nw_refining *refining = work->refining;
    const nw_moments *moments = refining->problem->moments;
    int64_t columns = work->factor.size;
    nw_status status = NW_OK;
    for (int64_t index = 0; index < nw_product_sum_panels(&moments->aims); index++) {
        int64_t first = index * NW_MOMENT_PANEL;
        int64_t count = nw_product_sum_get(refining->cluster, &moments->aims, index, true, panel) / columns;
        int64_t from = nw_max(first, refining->own.first);
        int64_t to = nw_min(first + count, refining->own.first + refining->own.count);
        if (moments->aims_are_outputs && from < to)
            memcpy(work->wanted + (from - refining->own.first) * columns, panel + (from - first) * columns,
                   (size_t)((to - from) * columns) * sizeof *panel);
        if (!moments->aims_are_outputs && refining->own.count > 0 && status == NW_OK)
            status = nw_gemm_threaded(refining->own.count, columns, count, 1,
                                      nw_row_major(refining->target + first, columns),
                                      nw_row_major(panel, columns), 1, work->wanted, columns);
    }
    return nw_cluster_agree(refining->cluster, status);
}

/* Moves the target from the dense weights to those that best undo the error of all that came before. */
static nw_status aim(nw_refining *refining, float *panel, nw_pool *pool)
{
    int64_t columns = refining->hessian.size;
    aiming work = set_up_aiming(refining, pool);
    NW_TRY(nw_agree_to_go_on(refining->cluster, pool));
    for (int64_t j = 0; j < columns; j++)
        work.scales[j] = 1 / refining->sizes[j];
    NW_TRY(find_wanted(&work, panel));
    NW_TRY(nw_refine_cholesky(refining,
                              &(nw_cholesky_input){.source = &refining->hessian, .scales = work.scales},
                              aim_damping(refining), &work.factor));
    return isinf(refining->damping) ? NW_OK : nw_each_band(refining, work.factor.panel, aim_band, &work);
}

typedef struct {
    const nw_refining *refining;
    const nw_tensor *candidate;
    double *errors; /* [rows] */
} judging;

static void judge_band(void *context, nw_range band, float *scratch)
{
    const judging *work = context;
    const nw_refining *refining = work->refining;
    int64_t columns = refining->hessian.size, first = refining->own.first + band.first;
    const float *target = refining->target + band.first * columns;
    if (work->candidate)
        nw_tensor_widen_rows(work->candidate, first, band.count, scratch);
    for (int64_t i = 0; i < band.count * columns; i++)
        scratch[i] = work->candidate ? target[i] - scratch[i] : target[i];
    nw_triangle_quadratic(&refining->hessian, scratch, band.count, scratch + band.count * columns,
                          work->errors + first);
}

static int64_t judge_scratch_per_row(const nw_refining *refining)
{
    return refining->hessian.size + refining->hessian.panel;
}

/* trace((Q - T) H (Q - T)^T) for the candidate Q, or for Q = 0 if it is NULL. */
static nw_status judge(const nw_refining *refining, const nw_tensor *candidate, double *by_row, double *error)
{
    judging work = {refining, candidate, by_row};
    NW_TRY(nw_each_band(refining, judge_scratch_per_row(refining), judge_band, &work));
    *error = nw_sum_rows(refining->cluster, by_row, refining->problem->weights->layout.rows);
    return NW_OK;
}

static nw_status keep_the_better(const nw_refining *refining, nw_tensor *result, nw_tensor *candidate,
                                 nw_outcome *outcome, double *by_row)
{
    double size, plain, refined;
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

typedef struct {
    float *panel;   /* [NW_MOMENT_PANEL, columns]: one panel of a sum of products */
    double *by_row; /* [rows] */
} buffers;

/* What lasts through every stage. `refining` has its rows. */
static buffers set_up(nw_refining *refining, nw_pool *pool, const nw_layout *layout)
{
    const int64_t columns = layout->columns;
    refining->hessian = (nw_triangle){columns, NW_MOMENT_PANEL, NULL, NULL};
    refining->hessian.values = NW_NEW(pool, float, nw_triangle_floats(columns, NW_MOMENT_PANEL));
    refining->sizes = NW_NEW(pool, float, columns);
    refining->target = NW_NEW(pool, float, refining->own.count *columns);
    return (buffers){NW_NEW(pool, float, NW_MOMENT_PANEL *columns), NW_NEW(pool, double, layout->rows)};
}

/* `kept` lasts to the end, and `stage` is emptied between stages. */
static nw_status refine(nw_refining *refining, const nw_refine_step *step, nw_tensor *result,
                        nw_tensor *candidate, nw_outcome *outcome, nw_pool *kept, nw_pool *stage)
{
    const nw_problem *problem = refining->problem;
    const buffers own = set_up(refining, kept, &result->layout);
    NW_TRY(nw_agree_to_go_on(refining->cluster, kept));
    nw_tensor_widen_rows(problem->weights, refining->own.first, refining->own.count, refining->target);

    if (!add_hessian(refining, &problem->moments->followed, own.panel))
        return give_up(problem);
    if (problem->moments->aims.rows > 0)
        NW_TRY(aim(refining, own.panel, stage));
    nw_pool_free(stage);
    if (problem->moments->others.rows > 0 && !add_hessian(refining, &problem->moments->others, own.panel))
        return give_up(problem);

    NW_TRY(nw_cluster_agree(refining->cluster, nw_tensor_copy(candidate, result)));
    NW_TRY(step->run(refining, candidate, stage));
    nw_pool_free(stage);
    if (isinf(refining->damping))
        return give_up(problem);
    if (refining->damping_rose)
        nw_warn("%s: its input's covariance is nearly singular, so the damping was raised", problem->name);
    outcome->damping = refining->damping;
    return keep_the_better(refining, result, candidate, outcome, own.by_row);
}

nw_status nw_refine(nw_cluster *cluster, const nw_problem *problem, const nw_refine_step *step,
                    nw_tensor *result, nw_outcome *outcome)
{
    nw_refining refining = {
        .cluster = cluster, .problem = problem, .own = nw_own_rows(cluster, result->layout.rows)};
    nw_tensor candidate = {0};
    nw_pool kept = {0}, stage = {0};
    nw_status status = refine(&refining, step, result, &candidate, outcome, &kept, &stage);
    nw_pool_free(&kept);
    nw_pool_free(&stage);
    nw_tensor_free(&candidate);
    return status;
}

int64_t nw_refine_bytes(const nw_workload *load, const nw_refine_step *step)
{
    nw_refining refining = {.own = {0, load->own_rows}};
    nw_pool kept = NW_COUNTING_POOL, stage = NW_COUNTING_POOL;
    set_up(&refining, &kept, &load->layout);
    const aiming work = set_up_aiming(&refining, &stage);
    const int64_t to_aim =
        stage.bytes + nw_max(nw_cholesky_bytes(&work.factor), nw_each_band_bytes(load, work.factor.panel));
    const int64_t to_judge = nw_each_band_bytes(load, judge_scratch_per_row(&refining));
    const int64_t candidate = nw_layout_memory_bytes(&load->layout);
    return kept.bytes + nw_max(to_aim, candidate + nw_max(step->bytes(load), to_judge));
}

double nw_triangular_flops(const nw_layout *layout)
{
    return (double)layout->rows * (double)layout->columns * (double)(layout->columns + NW_MOMENT_PANEL);
}

void nw_refine_add_work(const nw_layout *layout, const nw_refine_step *step, nw_method_work *work)
{
    enum { TO_AIM = 3, TO_JUDGE = 3 }; /* triangular products */
    const double rows = (double)layout->rows, columns = (double)layout->columns;
    /* Two Cholesky factorizations, each like a product with a third as many rows as columns. */
    work->flops += (TO_AIM + TO_JUDGE + 2 * columns / 3 / rows) * nw_triangular_flops(layout);
    /* Both sums of the Hessian and both factors, which are triangles, and the aims. */
    work->sent_bytes += (int64_t)((double)sizeof(float) * columns * (2 * columns + fmin(rows, columns)));
    step->add_work(layout, work);
}
