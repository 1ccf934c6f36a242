/* What refining shares among methods: the Hessian, the target, and the choice between the two results. */
#include "method/refine/refine.h"

#include <math.h>

#include "base/log.h"
#include "encoding/encoding.h"
#include "kernels/gemm.h"
#include "method/refine/damping.h"
#include "method/refine/strength.h"
#include "method/refine/target.h"
#include "method/zeros.h"

enum { TALLEST_BAND = 384 };

/* Candidates differ by far more than the noise of a few tokens. */
enum { JUDGING_TOKENS_APART = 2 };

double nw_refine_damping(const nw_refining *refining)
{
    return refining->problem->site_hessian->damping;
}

void nw_restore_zeros(const nw_refining *refining, int64_t own_row, float *values)
{
    enum { RUN = 256 };
    const nw_tensor *weights = refining->problem->weights;
    for (int64_t first = 0; refining->keeps_zeros && first < weights->layout.columns; first += RUN) {
        float dense[RUN];
        const int64_t count = nw_min(RUN, weights->layout.columns - first);
        nw_encoding_of(&weights->layout)->widen(weights, refining->own.first + own_row, first, count, dense);
        for (int64_t j = 0; j < count; j++)
            values[first + j] = dense[j] == 0 ? 0 : values[first + j];
    }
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
    const nw_held_out *held_out = &refining->problem->moments->held_out;
    const int64_t tokens = nw_ceil_div(held_out->tokens, JUDGING_TOKENS_APART);
    float *outputs = scratch + band.count * columns;
    if (tokens == 0) {
        nw_triangle_quadratic(&refining->hessian, scratch, band.count, outputs, work->errors + first);
        return;
    }
    nw_gemm(band.count, tokens, columns, 1, nw_row_major(scratch, columns),
            nw_transposed(held_out->inputs, JUDGING_TOKENS_APART * columns), 0, outputs, tokens);
    for (int64_t row = 0; row < band.count; row++) {
        double error = 0;
        for (const float *output = outputs + row * tokens; output < outputs + (row + 1) * tokens; output++)
            error += (double)*output * *output;
        work->errors[first + row] = error;
    }
}

static int64_t judge_scratch_per_row(const nw_refining *refining)
{
    const int64_t columns = refining->hessian.size;
    return columns +
           nw_max(refining->hessian.panel, nw_ceil_div(nw_held_out_tokens(columns), JUDGING_TOKENS_APART));
}

/* trace((Q - T) H (Q - T)^T) for the candidate Q, or for Q = 0 if it is NULL. H is that of the held-out
 * tokens, if there are any. */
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

/* What lasts through every stage. `refining` has its rows. Returns room for a number for each row. */
static double *set_up(nw_refining *refining, nw_pool *pool, const nw_layout *layout)
{
    refining->target = NW_NEW(pool, float, refining->own.count * layout->columns);
    return NW_NEW(pool, double, layout->rows);
}

/* `kept` lasts to the end, and `stage` is emptied between stages. */
static nw_status refine(nw_refining *refining, const nw_refine_step *step, nw_tensor *result,
                        nw_tensor *candidate, nw_outcome *outcome, nw_pool *kept, nw_pool *stage)
{
    const nw_problem *problem = refining->problem;
    nw_site_hessian *site_hessian = problem->site_hessian;
    NW_TRY(nw_site_hessian_prepare(refining->cluster, problem->moments, site_hessian));
    if (!site_hessian->finite)
        return give_up(problem);
    refining->hessian = site_hessian->hessian;
    refining->sizes = site_hessian->sizes;
    refining->damping_rose = site_hessian->damping_rose;
    double *by_row = set_up(refining, kept, &result->layout);
    NW_TRY(nw_agree_to_go_on(refining->cluster, kept));
    NW_TRY(nw_find_target(refining, result, stage));
    /* Outputs are those of one matrix, which is often the widest, so its two factors are never held at once.
     */
    if (problem->moments->wants_outputs) {
        nw_pool_free(&site_hessian->regression_pool);
        site_hessian->ready = false;
    }

    NW_TRY(nw_choose_damping(refining->cluster, problem->moments, site_hessian, stage));
    NW_TRY(nw_cluster_agree(refining->cluster, nw_tensor_copy(candidate, result)));
    NW_TRY(step->run(refining, candidate, stage));
    nw_pool_free(stage);
    if (isinf(refining->damping))
        return give_up(problem);
    if (refining->damping_rose)
        nw_warn("%s: its input's covariance is nearly singular, so the damping was raised", problem->name);
    outcome->damping = refining->damping;
    return keep_the_better(refining, result, candidate, outcome, by_row);
}

nw_status nw_refine(nw_cluster *cluster, const nw_problem *problem, const nw_refine_step *step,
                    nw_tensor *result, nw_outcome *outcome)
{
    nw_refining refining = {
        .cluster = cluster, .problem = problem, .own = nw_own_rows(cluster, result->layout.rows)};
    refining.keeps_zeros = nw_holds_zeros(&result->layout) && nw_is_pruned(cluster, problem->weights);
    nw_tensor candidate = {0};
    nw_pool kept = {0}, stage = nw_cluster_sharing_pool(cluster);
    nw_status status = refine(&refining, step, result, &candidate, outcome, &kept, &stage);
    nw_pool_free(&kept);
    nw_pool_free(&stage);
    nw_tensor_free(&candidate);
    return status;
}

int64_t nw_refine_bytes(const nw_workload *load, const nw_refine_step *step)
{
    const int64_t columns = load->layout.columns;
    const nw_triangle factor = {.size = columns, .panel = nw_triangle_panel_height(columns, 1)};
    nw_refining refining = {.own = {0, load->own_rows},
                            .hessian = {.size = columns, .panel = NW_MOMENT_PANEL}};
    nw_pool kept = NW_COUNTING_POOL;
    (void)set_up(&refining, &kept, &load->layout);
    const int64_t to_find_target =
        nw_regression_bytes(columns, true) +
        nw_max(nw_cholesky_bytes(&factor),
               4 * load->own_rows * columns +
                   nw_max(nw_each_band_bytes(load, factor.panel), nw_move_target_bytes(load)));
    const int64_t to_judge = nw_each_band_bytes(load, judge_scratch_per_row(&refining));
    const int64_t candidate = nw_layout_memory_bytes(&load->layout);
    return nw_site_hessian_bytes(columns) + kept.bytes +
           nw_max(to_find_target, candidate + nw_max(step->bytes(load), to_judge));
}

double nw_triangular_flops(const nw_layout *layout)
{
    return (double)layout->rows * (double)layout->columns * (double)(layout->columns + NW_MOMENT_PANEL);
}

void nw_refine_add_work(const nw_layout *layout, const nw_refine_step *step, nw_method_work *work)
{
    enum { TO_FIND_TARGET = 3 };                                     /* triangular products */
    const double held_out_products = 2 + 3.0 / JUDGING_TOKENS_APART; /* for its strength, and to judge */
    const double rows = (double)layout->rows, columns = (double)layout->columns;
    /* A Cholesky factorization is like a product with a third as many rows as columns. */
    work->flops += (TO_FIND_TARGET + columns / 3 / rows) * nw_triangular_flops(layout) +
                   held_out_products * 2 * rows * columns * (double)nw_held_out_tokens(layout->columns);
    work->factored_rows += columns;
    step->add_work(layout, work);
}
