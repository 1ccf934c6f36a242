/* A row's step from W to the regression's T is multiplied by the factor that best gives the wanted outputs of
 * held-out tokens. One row's factor is noisy, so it is drawn towards the whole matrix's. Rows that make an
 * attention sink have much to correct, and so keep their own. */
#include "method/refine/strength.h"

#include <math.h>

#include "kernels/gemm.h"

#define MOST_STRENGTH 1.5
/* The standard deviation of the rows' true factors. */
#define SPREAD_OF_ROWS 0.15

typedef struct {
    const nw_refining *refining;
    float *steps; /* [own rows, columns] */
    /* [rows]: the sums over the tokens of the step's effect times what is missing, and of its square, each
     * over the sum of the squares of what is missing. */
    double *gains, *sizes;
} fitting;

static void fit_band(void *context, nw_range band, float *scratch)
{
    const fitting *work = context;
    const nw_moments *moments = work->refining->problem->moments;
    const nw_held_out *held_out = &moments->held_out;
    const int64_t columns = work->refining->hessian.size, tokens = held_out->tokens;
    const float *dense = work->refining->target + band.first * columns;
    float *steps = work->steps + band.first * columns, *effects = scratch,
          *missing = scratch + band.count * tokens;
    for (int64_t at = 0; at < band.count * columns; at++)
        steps[at] -= dense[at];
    nw_gemm(band.count, tokens, columns, 1, nw_row_major(steps, columns),
            nw_transposed(held_out->inputs, columns), 0, effects, tokens);
    nw_gemm(band.count, tokens, columns, moments->wants_outputs ? -1 : 1, nw_row_major(dense, columns),
            nw_transposed(moments->wants_outputs ? held_out->inputs : held_out->wanted, columns), 0, missing,
            tokens);
    for (int64_t i = 0, row = work->refining->own.first + band.first; i < band.count; i++, row++) {
        double gain = 0, size = 0, total = 0;
        for (int64_t token = 0; token < tokens; token++) {
            const double effect = effects[i * tokens + token],
                         miss = (double)missing[i * tokens + token] +
                                (moments->wants_outputs ? held_out->wanted[token * moments->cross.rows + row]
                                                        : 0);
            gain += effect * miss;
            size += effect * effect;
            total += miss * miss;
        }
        const bool counts = total > 0 && isfinite(total + size);
        work->gains[row] = counts ? gain / total : 0;
        work->sizes[row] = counts ? size / total : 0;
    }
}

static fitting set_up(int64_t rows, nw_pool *pool)
{
    return (fitting){.gains = NW_NEW(pool, double, rows), .sizes = NW_NEW(pool, double, rows)};
}

nw_status nw_move_target(const nw_refining *refining, float *solved, nw_pool *pool)
{
    const int64_t rows = refining->problem->weights->layout.rows, columns = refining->hessian.size,
                  tokens = refining->problem->moments->held_out.tokens;
    if (tokens == 0) {
        memcpy(refining->target, solved, (size_t)(refining->own.count * columns) * sizeof *solved);
        return NW_OK;
    }
    fitting work = set_up(rows, pool);
    work.refining = refining;
    work.steps = solved;
    NW_TRY(nw_agree_to_go_on(refining->cluster, pool));
    NW_TRY(nw_each_band(refining, 2 * tokens, fit_band, &work));
    const double gain = nw_sum_rows(refining->cluster, work.gains, rows),
                 size = nw_sum_rows(refining->cluster, work.sizes, rows);
    /* Tokens differ in size and follow from each other, so they tell about half of what their number
     * suggests. */
    const double common = size > 0 ? gain / size : 1,
                 prior = 2 / (SPREAD_OF_ROWS * SPREAD_OF_ROWS * (double)tokens);
#pragma omp parallel for schedule(static)
    for (int64_t i = 0; i < refining->own.count; i++) {
        const int64_t row = refining->own.first + i;
        const float strength = (float)fmin(
            fmax((work.gains[row] + prior * common) / (work.sizes[row] + prior), 0), MOST_STRENGTH);
        for (int64_t at = i * columns; at < (i + 1) * columns; at++)
            refining->target[at] += strength * solved[at];
    }
    return NW_OK;
}

int64_t nw_move_target_bytes(const nw_workload *load)
{
    nw_pool pool = NW_COUNTING_POOL;
    (void)set_up(load->layout.rows, &pool);
    return pool.bytes + nw_each_band_bytes(load, 2 * nw_held_out_tokens(load->layout.columns));
}
