/* Error feedback leaves of a column's rounding error only what the columns before it cannot predict, by a
 * ridge regression that the damped Cholesky factor holds. So the best damping is the one with which those
 * regressions predict held-out tokens best, whatever the rounding. The trials take every other column, for an
 * eighth of the cost. */
#include "method/refine/damping.h"

#include <math.h>
#include <stdlib.h>

#include "method/rows.h"

enum { TRIALS = 4, TRIED_COLUMNS_APART = 2, TALLEST_BAND = 128 };

/* The trials are this far apart, and the last is that much above the formula's damping. */
#define SPACING 3.0

typedef struct {
    const nw_held_out *held_out;
    int64_t columns; /* of the site */
    nw_triangle factor;
    int64_t *order;
    float *scales;
    nw_range own;   /* tokens */
    double *errors; /* by token */
} trial;

static void predict_band(void *context, nw_range band, float *scratch)
{
    const trial *work = context;
    const int64_t size = work->factor.size, first = work->own.first + band.first;
    for (int64_t token = 0; token < band.count; token++)
        for (int64_t j = 0; j < size; j++)
            scratch[token * size + j] =
                work->held_out->inputs[(first + token) * work->columns + work->order[j]] * work->scales[j];
    nw_cholesky_whiten(&work->factor, scratch, band.count, scratch + band.count * size);
    memset(work->errors + first, 0, (size_t)band.count * sizeof *work->errors);
    for (int64_t j = 0; j < size; j++) {
        const nw_panel panel = nw_triangle_panel(&work->factor, j / work->factor.panel);
        const double pivot = panel.values[(j - panel.first) * panel.end + j] / work->scales[j];
        for (int64_t token = 0; token < band.count; token++)
            work->errors[first + token] +=
                pivot * pivot * scratch[token * size + j] * scratch[token * size + j];
    }
}

/* As in the search, the largest inputs have all the others before them. */
static int by_size(const void *first, const void *second, void *sizes)
{
    const int64_t a = *(const int64_t *)first, b = *(const int64_t *)second;
    const float of_a = ((const float *)sizes)[a], of_b = ((const float *)sizes)[b];
    return of_a < of_b || (of_a == of_b && a < b) ? -1 : 1;
}

/* In trials from the first: the lowest point of the parabola through the best and its neighbours. */
static double best_place(const double errors[TRIALS])
{
    int best = TRIALS - 1;
    for (int i = TRIALS - 2; i >= 0; i--)
        best = errors[i] < errors[best] ? i : best;
    if (best == 0 || best == TRIALS - 1)
        return best;
    const double before = errors[best - 1] - errors[best], after = errors[best + 1] - errors[best];
    return isfinite(before + after) ? best + (before - after) / (before + after) / 2 : best;
}

/* The best for the tried columns is taken to grow with the width as the formula does. */
static nw_status try_dampings(nw_cluster *cluster, const nw_moments *moments,
                              const nw_site_hessian *site_hessian, nw_pool *pool, double *damping)
{
    const int64_t columns = site_hessian->hessian.size, size = nw_ceil_div(columns, TRIED_COLUMNS_APART),
                  tokens = moments->held_out.tokens;
    trial work = {&moments->held_out,
                  columns,
                  nw_cholesky_alloc(pool, size, 1),
                  NW_NEW(pool, int64_t, size),
                  NW_NEW(pool, float, size),
                  nw_own_rows(cluster, tokens),
                  NW_NEW(pool, double, tokens)};
    NW_TRY(nw_agree_to_go_on(cluster, pool));
    for (int64_t j = 0; j < size; j++)
        work.order[j] = j * TRIED_COLUMNS_APART;
    qsort_r(work.order, (size_t)size, sizeof *work.order, by_size, site_hessian->sizes);
    for (int64_t j = 0; j < size; j++)
        work.scales[j] = 1 / site_hessian->sizes[work.order[j]];
    const nw_cholesky_input input = {
        .source = &site_hessian->hessian, .order = work.order, .scales = work.scales};
    const double lowest =
        nw_damping_for(size, moments->tokens, NW_NOISE_OF_ROUNDING) * pow(SPACING, 2 - TRIALS);
    double errors[TRIALS];
    for (int i = 0; i < TRIALS; i++) {
        const double asked = lowest * pow(SPACING, i);
        double used = asked;
        NW_TRY(nw_cholesky(cluster, &input, &used, &work.factor));
        errors[i] = INFINITY;
        if (used > asked)
            continue;
        NW_TRY(nw_run_bands(cluster, (nw_banding){work.own.count, TALLEST_BAND, size + work.factor.panel},
                            predict_band, &work));
        const double error = nw_sum_rows(cluster, work.errors, tokens);
        errors[i] = isfinite(error) ? error : INFINITY;
    }
    const double best = lowest * pow(SPACING, best_place(errors));
    *damping = NW_LEAST_DAMPING + best * sqrt((double)columns / (double)size);
    return NW_OK;
}

nw_status nw_choose_damping(nw_cluster *cluster, const nw_moments *moments, nw_site_hessian *site_hessian,
                            nw_pool *pool)
{
    if (site_hessian->damping > 0)
        return NW_OK;
    double damping = nw_damping_for(site_hessian->hessian.size, moments->tokens, NW_NOISE_OF_ROUNDING);
    const nw_status status =
        moments->held_out.tokens > 0 ? try_dampings(cluster, moments, site_hessian, pool, &damping) : NW_OK;
    nw_pool_free(pool);
    site_hessian->damping = status == NW_OK ? damping : 0;
    return status;
}

double nw_damping_flops(int64_t columns)
{
    const double size = (double)columns / TRIED_COLUMNS_APART;
    return TRIALS * size * size * (size / 3 + (double)nw_held_out_tokens(columns));
}
