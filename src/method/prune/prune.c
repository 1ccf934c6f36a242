/* NoWag-P and its two baselines, which keep the weights with the highest scores. With h the Hessian's
 * diagonal:
 *
 *     NoWag-P     (W[i, j] / (r2[i] r1[j]))^2 h[j], over the whole matrix
 *     Wanda       W[i, j]^2 h[j], in each row
 *     magnitude   W[i, j]^2, over the whole matrix
 *
 * Under N:M, each compares within a group. */
#include "method/prune/prune.h"

#include <math.h>

#include "base/numbers.h"
#include "method/normalize.h"

static nw_status check(const nw_settings *settings)
{
    enum { LARGEST_GROUP = 1024 };
    const nw_sparsity *sparsity = &settings->sparsity;
    if (sparsity->group == 0 && !(sparsity->fraction >= 0 && sparsity->fraction < 1))
        return nw_fail(NW_BAD_INPUT, "--sparsity %g must be at least 0 and below 1, or N:M",
                       sparsity->fraction);
    if (sparsity->group != 0 &&
        (sparsity->keep < 1 || sparsity->keep > sparsity->group || sparsity->group > LARGEST_GROUP))
        return nw_fail(NW_BAD_INPUT,
                       "--sparsity %d:%d keeps N of each M weights, so it needs 1 <= N <= M <= %d",
                       sparsity->keep, sparsity->group, LARGEST_GROUP);
    return NW_OK;
}

static void lay_out(const nw_settings *settings, nw_layout *layout)
{
    const nw_sparsity *sparsity = &settings->sparsity;
    const int64_t rows = layout->rows, columns = layout->columns;
    layout->group = sparsity->group;
    layout->keep = sparsity->group ? sparsity->keep : 0;
    if (sparsity->group)
        layout->kept = rows * (columns / sparsity->group * sparsity->keep +
                               nw_ceil_div(columns % sparsity->group * sparsity->keep, sparsity->group));
    else if (settings->method == NW_METHOD_WANDA)
        layout->kept = rows * (columns - nw_removed_count(sparsity->fraction, columns));
    else
        layout->kept = rows * columns - nw_removed_count(sparsity->fraction, rows * columns);
}

/* Scores are computed as their square roots, which rank alike and cannot overflow. */
typedef struct {
    const nw_tensor *weights;
    float *column_factors, *row_scales;
} scoring;

static scoring set_up(nw_pool *pool, const nw_layout *layout)
{
    return (scoring){NULL, NW_NEW(pool, float, layout->columns), NW_NEW(pool, float, layout->rows)};
}

static void score_row(const void *context, int64_t row, float *scores)
{
    const scoring *work = context;
    const float row_factor = 1 / work->row_scales[row], *column_factors = work->column_factors;
    nw_widen_row(work->weights, row, scores);
    for (int64_t j = 0, columns = work->weights->layout.columns; j < columns; j++)
        scores[j] = fabsf(scores[j]) * column_factors[j] * row_factor;
}

nw_status nw_pruning_scales(nw_cluster *cluster, const nw_problem *problem, float *column_scales,
                            float *row_scales)
{
    const bool is_ours = problem->settings.method == NW_METHOD_PRUNE;
    NW_TRY(nw_normalize_scales(cluster, problem->weights,
                               is_ours ? problem->settings.normalize : NW_NORMALIZE_NONE, false,
                               column_scales, row_scales));
    /* Only part of the way from treating all rows alike to trusting the gradients: either end is worse. */
    const double trust = 0.4;
    for (int64_t row = 0; is_ours && problem->row_importance && row < problem->weights->layout.rows; row++)
        row_scales[row] /= (float)pow(row_scales[row] * sqrt(problem->row_importance[row]), trust);
    return NW_OK;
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
    const nw_tensor *weights;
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

/* In the result's type, which holds the weights exactly. scratch[2 * columns] */
static const char *unpack_row(const keeping *work, int64_t row, float *scratch)
{
    const nw_layout *layout = &work->result->layout;
    nw_widen_row(work->weights, row, scratch);
    nw_narrow(layout->dtype, scratch, layout->columns, scratch + layout->columns);
    return (const char *)(scratch + layout->columns);
}

static void keep_row(void *context, int64_t row, float *scratch)
{
    const keeping *work = context;
    const nw_layout *layout = &work->result->layout;
    const uint8_t *mask = work->result->mask + row * nw_mask_row_bytes(layout);
    int64_t width = nw_dtype_bytes(layout->dtype);
    const char *from = NULL;
    if (work->weights->layout.encoding == NW_DENSE)
        from = (const char *)work->weights->values + (row - work->first_row) * layout->columns * width;
    else
        from = unpack_row(work, row - work->first_row, scratch);
    char *to = (char *)work->result->values + work->result->row_starts[row] * width;
    if (width == 2)
        copy_kept(mask, layout->columns, 2, from, to);
    else
        copy_kept(mask, layout->columns, 4, from, to);
}

nw_status nw_keep_masked(nw_cluster *cluster, const nw_tensor *weights, int64_t first_row, nw_tensor *result)
{
    const nw_layout *layout = &result->layout;
    nw_cluster_gather_shares(cluster, result->mask, layout->rows, 1, nw_mask_row_bytes(layout), true);
    nw_tensor_count_rows(result);
    if (result->row_starts[layout->rows] != layout->kept)
        return nw_fail(NW_FAILED, "a pruning score is not a number");
    keeping work = {weights, first_row, result};
    return nw_each_row(cluster, layout->rows, weights->layout.encoding == NW_DENSE ? 0 : 2 * layout->columns,
                       keep_row, &work);
}

static nw_status prune(nw_cluster *cluster, const nw_problem *problem, nw_tensor *result,
                       __attribute__((unused)) nw_outcome *outcome, nw_pool *pool)
{
    const nw_layout *layout = &result->layout;
    const nw_method method = problem->settings.method;
    scoring scores = set_up(pool, layout);
    scores.weights = problem->weights;
    float *column_factors = scores.column_factors;
    NW_TRY(nw_agree_to_go_on(cluster, pool));
    NW_TRY(nw_pruning_scales(cluster, problem, column_factors, scores.row_scales));

    double largest = 0;
    for (int64_t j = 0; j < layout->columns; j++)
        largest = fmax(largest, problem->squares[j]);
    /* A power of two, so that scores that are equal stay so. */
    double unit = largest > 0 ? ldexp(1, -ilogb(sqrt(largest)) - 1) : 1;
    for (int64_t j = 0; j < layout->columns && method != NW_METHOD_MAGNITUDE; j++)
        column_factors[j] = (float)(sqrt(problem->squares[j]) * unit / column_factors[j]);

    NW_TRY(nw_select_final(cluster, problem, &(nw_selection){score_row, &scores, layout, result->mask}));
    return nw_keep_masked(cluster, problem->weights, 0, result);
}

static int64_t peak_bytes(const nw_workload *load)
{
    nw_pool counter = NW_COUNTING_POOL;
    set_up(&counter, &load->layout);
    return counter.bytes + nw_max(nw_normalize_bytes(load->layout.columns, load->threads),
                                  nw_select_bytes(&load->layout, load->threads));
}

void nw_add_masking_work(const nw_layout *layout, int selections, nw_method_work *work)
{
    work->gathered_bytes +=
        (double)(selections * nw_select_gathered_bytes(layout) + layout->rows * nw_mask_row_bytes(layout));
    work->gathers += 1 + NW_SELECT_GATHERS * selections;
}

static void add_work(const nw_layout *layout, const nw_settings *settings, nw_method_work *work)
{
    work->weights += (double)layout->rows * (double)layout->columns;
    nw_add_masking_work(layout, !layout->group && settings->method != NW_METHOD_WANDA, work);
}

#define PRUNING                                                                                              \
    .encoding = NW_SPARSE, .check = check, .lay_out = lay_out, .run = prune, .bytes = peak_bytes,            \
    .add_work = add_work

const nw_method_row nw_prune_method = {
    .name = "prune", PRUNING, .keys = {"normalize", "refine", "sparsity"}, .refine = &nw_prune_refine_step};
const nw_method_row nw_wanda_method = {.name = "wanda", PRUNING, .keys = {"refine", "sparsity"}};
const nw_method_row nw_magnitude_method = {.name = "magnitude", PRUNING, .keys = {"refine", "sparsity"}};
