#include "calibrate/balance.h"

#include <math.h>

#include "base/numbers.h"

/* A column's spread is raised to at most this share of a typical one's. On DistilGPT-2 that alone costs a KL
 * divergence of about 1e-4. */
#define WIDEST_SHARE 0.7
enum { MOST_DOUBLINGS = 6 };

static float element(const nw_tensor *rows, int64_t index)
{
    float value = 0;
    nw_widen(rows->layout.dtype, (const char *)rows->values + index * nw_dtype_bytes(rows->layout.dtype), 1,
             &value);
    return value;
}

/* Adds to sums[2, hidden]: of each column's values, and of their squares. */
static void add_rows(const nw_tensor *slice, float *row, double *sums)
{
    const int64_t hidden = slice->layout.columns;
    for (int64_t index = 0; index < slice->layout.rows; index++) {
        nw_tensor_widen_rows(slice, index, 1, row);
        for (int64_t j = 0; j < hidden; j++) {
            sums[j] += row[j];
            sums[hidden + j] += (double)row[j] * row[j];
        }
    }
}

static void choose_factors(int64_t rows, int64_t hidden, double *sums, nw_balance *balance)
{
    double *variances = sums + hidden, typical = 0;
    for (int64_t j = 0; j < hidden; j++) {
        sums[j] /= (double)rows;
        variances[j] = fmax(variances[j] / (double)rows - sums[j] * sums[j], 0);
        typical += sqrt(variances[j]) / (double)hidden;
    }
    for (int64_t j = 0; j < hidden; j++) {
        int doublings = 0;
        while (doublings < MOST_DOUBLINGS &&
               ldexp(sqrt(variances[j]), doublings + 1) < WIDEST_SHARE * typical)
            doublings++;
        balance->factors[j] = ldexpf(1, doublings);
        balance->means[j] = doublings > 0 ? (float)sums[j] : 0;
        balance->columns += doublings > 0;
    }
}

nw_status nw_balance_find(nw_sweep *sweep, int64_t slice_rows, nw_balance *balance)
{
    const int64_t rows = sweep->config->vocabulary, hidden = sweep->config->hidden;
    if (!sweep->config->learned_positions || !nw_head_is_embedding(sweep->model))
        return NW_OK;
    balance->means = NW_NEW(&balance->pool, float, hidden);
    balance->factors = NW_NEW(&balance->pool, float, hidden);
    float *row = NW_NEW(&balance->pool, float, hidden);
    double *sums = NW_NEW(&balance->pool, double, 2 * hidden);
    nw_status status = nw_cluster_agree(sweep->cluster, nw_pool_status(&balance->pool));
    nw_tensor slice = {0};
    for (int64_t first = 0; first < rows && status == NW_OK; first += slice_rows) {
        status = nw_load_outer(&sweep->loader, NW_HEAD, first, nw_min(slice_rows, rows - first), &slice);
        if (status == NW_OK)
            add_rows(&slice, row, sums);
    }
    nw_tensor_free(&slice);
    if (status == NW_OK)
        choose_factors(rows, hidden, sums, balance);
    return status;
}

void nw_balance_apply(const nw_balance *balance, nw_outer table, nw_tensor *rows)
{
    const nw_layout *layout = &rows->layout;
    for (int64_t j = 0; balance->columns > 0 && j < layout->columns; j++) {
        const float mean = balance->means[j], factor = balance->factors[j];
        for (int64_t at = j; factor > 1 && at < layout->rows * layout->columns; at += layout->columns) {
            const float was = element(rows, at);
            const float value = table == NW_HEAD        ? (was - mean) * factor
                                : table == NW_POSITIONS ? was + mean
                                                        : was / factor;
            nw_narrow(layout->dtype, &value, 1, (char *)rows->values + at * nw_dtype_bytes(layout->dtype));
        }
    }
}

static bool is_balanced(const nw_model *model, const nw_slot *slot)
{
    bool is_outer = false;
    for (nw_outer table = 0; table < NW_OUTERS; table++)
        is_outer |= table != NW_EMBEDDING && slot == &model->outer[table];
    return is_outer && ((const nw_balance *)model->transform.context)->columns > 0;
}

static void balance_rows(const nw_model *model, const nw_slot *slot, nw_tensor *rows)
{
    nw_balance_apply(model->transform.context, (nw_outer)(slot - model->outer), rows);
}

nw_transform nw_balance_transform(const nw_balance *balance)
{
    return (nw_transform){.changes = is_balanced, .apply = balance_rows, .context = balance};
}

void nw_balance_squares(const nw_balance *balance, int64_t hidden, double *squares)
{
    for (int64_t j = 0; balance->columns > 0 && j < hidden; j++)
        squares[j] /= (double)balance->factors[j] * balance->factors[j];
}
