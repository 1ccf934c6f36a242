#include "commands/eval/divergence.h"

#include <math.h>
#include <stdlib.h>

#include "base/memory.h"
#include "base/numbers.h"

static int ascending(const void *left, const void *right)
{
    const double a = *(const double *)left, b = *(const double *)right;
    return (a > b) - (a < b);
}

/* Interpolates between the two nearest values, as NumPy does. */
static double quantile(const double *sorted, int64_t count, double share)
{
    const double place = share * (double)(count - 1);
    const int64_t below = (int64_t)place, above = nw_min(below + 1, count - 1);
    return sorted[below] + (place - (double)below) * (sorted[above] - sorted[below]);
}

static double standard_error(const double *values, int64_t count)
{
    double sum = 0, squares = 0;
    for (int64_t i = 0; i < count; i++)
        sum += values[i];
    for (int64_t i = 0; i < count; i++)
        squares += pow(values[i] - sum / (double)count, 2);
    return sqrt(squares / (double)(count - 1) / (double)count);
}

int64_t nw_first_scored(const nw_sequences *sequences)
{
    int64_t first = 0;
    while (sequences->targets[first] < 0)
        first++;
    return first;
}

static nw_status report(const nw_sequences *sequences, const float *divergences, json_t *result,
                        nw_pool *pool)
{
    const int64_t windows = sequences->windows, first = nw_first_scored(sequences),
                  scored = sequences->length - 1 - first;
    double *means = NW_NEW(pool, double, windows), *tokens = NW_NEW(pool, double, windows *scored);
    NW_TRY(nw_pool_status(pool));
    for (int64_t window = 0; window < windows; window++) {
        double sum = 0;
        for (int64_t at = 0; at < scored; at++) {
            tokens[window * scored + at] = divergences[window * sequences->length + first + at];
            sum += tokens[window * scored + at];
        }
        means[window] = sum / (double)scored;
    }
    qsort(means, (size_t)windows, sizeof *means, ascending);
    qsort(tokens, (size_t)(windows * scored), sizeof *tokens, ascending);
    json_t *spread = json_pack("{so* sf sf sf}", "kl_stderr",
                               windows > 1 ? json_real(standard_error(means, windows)) : NULL,
                               "kl_median_window", quantile(means, windows, 0.5), "kl_worst_window",
                               means[windows - 1], "kl_p99", quantile(tokens, windows * scored, 0.99));
    const int failed = json_object_update(result, spread);
    json_decref(spread);
    return failed ? nw_fail(NW_FAILED, "cannot record the KL divergence: out of memory, or not finite")
                  : NW_OK;
}

nw_status nw_report_divergence_spread(const nw_sequences *sequences, const float *divergences, json_t *result)
{
    nw_pool pool = {0};
    const nw_status status = report(sequences, divergences, result, &pool);
    nw_pool_free(&pool);
    return status;
}
