#include <math.h>

#include "base/numbers.h"
#include "method/methods.h"
#include "method/normalize.h"

/* The root of the paper's score, which ranks alike and cannot overflow. */
typedef struct {
    const nw_tensor *weights;
    const float *column_factors, *row_scales;
} scoring;

static void score_row(const void *context, int64_t row, float *scores)
{
    const scoring *job = context;
    const float row_factor = 1 / job->row_scales[row], *column_factors = job->column_factors;
    nw_widen_row(job->weights, row, scores);
    for (int64_t j = 0, columns = job->weights->layout.columns; j < columns; j++)
        scores[j] = fabsf(scores[j]) * column_factors[j] * row_factor;
}

nw_status nw_select_final(nw_cluster *cluster, const nw_problem *problem, const nw_selection *selection)
{
    const nw_layout *layout = selection->layout;
    if (layout->group)
        return nw_select_in_groups(cluster, selection);
    if (problem->settings.method == NW_METHOD_WANDA)
        return nw_select_in_rows(cluster, selection, layout->kept / layout->rows);
    return nw_select_overall(cluster, selection, layout->kept, false);
}

typedef struct {
    const char *dense;
    int64_t first_row;
    nw_tensor *result;
} keeping;

static inline __attribute__((always_inline)) void copy_kept(const uint8_t *mask, int64_t columns,
                                                            size_t width, const char *from, char *to)
{
    for (int64_t first = 0; first < columns; first += 64) {
        uint64_t bits;
        memcpy(&bits, mask + first / 8, sizeof bits);
        if (columns - first < 64)
            bits &= (1ULL << (columns - first)) - 1;
        for (; bits; bits &= bits - 1, to += width)
            memcpy(to, from + (first + __builtin_ctzll(bits)) * width, width);
    }
}

static void keep_row(void *context, int64_t row, __attribute__((unused)) float *scratch)
{
    const keeping *job = context;
    const nw_layout *layout = &job->result->layout;
    const uint8_t *mask = job->result->mask + row * nw_mask_row_bytes(layout);
    int64_t width = nw_dtype_bytes(layout->dtype);
    const char *from = job->dense + (row - job->first_row) * layout->columns * width;
    char *to = (char *)job->result->values + job->result->row_starts[row] * width;
    if (width == 2)
        copy_kept(mask, layout->columns, 2, from, to);
    else
        copy_kept(mask, layout->columns, 4, from, to);
}

nw_status nw_keep_masked(nw_cluster *cluster, const void *dense, int64_t first_row, nw_tensor *result)
{
    const nw_layout *layout = &result->layout;
    nw_cluster_gather_shares(cluster, result->mask, layout->rows, 1, nw_mask_row_bytes(layout), true);
    nw_tensor_count_rows(result);
    if (result->row_starts[layout->rows] != layout->kept)
        return nw_fail(NW_FAILED, "a pruning score is not a number");
    keeping job = {dense, first_row, result};
    return nw_each_row(cluster, layout->rows, 0, keep_row, &job);
}

nw_status nw_prune(nw_cluster *cluster, const nw_problem *problem, nw_tensor *result,
                   __attribute__((unused)) nw_outcome *outcome, nw_pool *pool)
{
    const nw_layout *layout = &result->layout;
    const nw_method method = problem->settings.method;
    float *column_factors = NW_NEW(pool, float, layout->columns),
          *row_scales = NW_NEW(pool, float, layout->rows);
    NW_TRY(nw_agree_to_go_on(cluster, pool));
    nw_normalize mode = method == NW_METHOD_PRUNE ? problem->settings.normalize : NW_NORMALIZE_NONE;
    NW_TRY(nw_normalize_scales(cluster, problem->weights, mode, false, column_factors, row_scales));

    double largest = 0;
    for (int64_t j = 0; j < layout->columns; j++)
        largest = fmax(largest, problem->squares[j]);
    /* A power of two, so that scores that are equal stay so. */
    double unit = largest > 0 ? ldexp(1, -ilogb(sqrt(largest)) - 1) : 1;
    for (int64_t j = 0; j < layout->columns && method != NW_METHOD_MAGNITUDE; j++)
        column_factors[j] = (float)(sqrt(problem->squares[j]) * unit / column_factors[j]);

    scoring scores = {problem->weights, column_factors, row_scales};
    NW_TRY(nw_select_final(cluster, problem, &(nw_selection){score_row, &scores, layout, result->mask}));
    return nw_keep_masked(cluster, problem->weights->values, 0, result);
}
