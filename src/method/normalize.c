#include "method/normalize.h"

#include <float.h>
#include <math.h>

#include "base/numbers.h"
#include "encoding/encoding.h"
#include "method/rows.h"

#define EPSILON 1e-5

static float scale_of(double squares, bool as_stored)
{
    float scale = (float)fmin(sqrt(squares) + EPSILON, FLT_MAX);
    return as_stored ? nw_round_bf16(scale) : scale;
}

/* Ranks and threads split the columns, so each sum runs down its column in one order. */
static void scale_columns(nw_cluster *cluster, const nw_tensor *weights, bool as_stored, float *scales)
{
    enum { BAND = 1024, UNIT = 32 };
    const nw_layout *layout = &weights->layout;
    nw_range own = nw_cluster_share(cluster, nw_cluster_rank(cluster), layout->columns, UNIT);
    int64_t width = nw_dtype_bytes(layout->dtype), end = own.first + own.count;
#pragma omp parallel for schedule(dynamic)
    for (int64_t first = own.first; first < end; first += BAND) {
        int64_t count = nw_min(BAND, end - first);
        double squares[BAND] = {0};
        float values[BAND];
        for (int64_t row = 0; row < layout->rows; row++) {
            const int64_t upcoming = ((row + 2) * layout->columns + first) * width;
            for (int64_t at = 0; layout->encoding == NW_DENSE && row + 2 < layout->rows && at < count * width;
                 at += 64)
                __builtin_prefetch((const char *)weights->values + upcoming + at);
            nw_encoding_of(layout)->widen(weights, row, first, count, values);
            for (int64_t j = 0; j < count; j++)
                squares[j] += (double)values[j] * values[j];
        }
        for (int64_t j = 0; j < count; j++)
            scales[first + j] = scale_of(squares[j], as_stored);
    }
    nw_cluster_gather_shares(cluster, scales, layout->columns, UNIT, sizeof *scales, true);
}

typedef struct {
    const nw_tensor *weights;
    const double *column_weights;
    bool as_stored;
    float *scales;
} row_scaling;

static void scale_row(void *context, int64_t row, float *values)
{
    row_scaling *work = context;
    nw_widen_row(work->weights, row, values);
    work->scales[row] = scale_of(
        nw_weighted_squares(work->weights->layout.columns, values, work->column_weights), work->as_stored);
}

static double *set_up_column_weights(nw_pool *pool, int64_t columns)
{
    return NW_NEW(pool, double, columns);
}

int64_t nw_normalize_bytes(int64_t columns, int threads)
{
    nw_pool counter = NW_COUNTING_POOL;
    set_up_column_weights(&counter, columns);
    return counter.bytes + nw_each_row_bytes(columns, threads);
}

static nw_status scale_rows(nw_cluster *cluster, const nw_tensor *weights, bool as_stored,
                            const float *column_scales, float *scales, nw_pool *pool)
{
    const nw_layout *layout = &weights->layout;
    double *column_weights = set_up_column_weights(pool, layout->columns);
    NW_TRY(nw_agree_to_go_on(cluster, pool));
    for (int64_t j = 0; j < layout->columns; j++)
        column_weights[j] = 1 / ((double)column_scales[j] * column_scales[j]);
    row_scaling work = {weights, column_weights, as_stored, scales};
    NW_TRY(nw_each_row(cluster, layout->rows, layout->columns, scale_row, &work));
    nw_cluster_gather_shares(cluster, scales, layout->rows, 1, sizeof *scales, true);
    return NW_OK;
}

nw_status nw_normalize_scales(nw_cluster *cluster, const nw_tensor *weights, nw_normalize mode,
                              bool as_stored, float *column_scales, float *row_scales)
{
    for (int64_t j = 0; j < weights->layout.columns; j++)
        column_scales[j] = 1;
    for (int64_t i = 0; i < weights->layout.rows; i++)
        row_scales[i] = 1;
    if (mode == NW_NORMALIZE_BOTH || mode == NW_NORMALIZE_COLUMNS)
        scale_columns(cluster, weights, as_stored, column_scales);
    if (mode == NW_NORMALIZE_COLUMNS || mode == NW_NORMALIZE_NONE)
        return NW_OK;
    nw_pool pool = {0};
    nw_status status = scale_rows(cluster, weights, as_stored, column_scales, row_scales, &pool);
    nw_pool_free(&pool);
    return status;
}
