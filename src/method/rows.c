#include "method/rows.h"

#include <omp.h>

#include "base/numbers.h"
#include "base/stop.h"

nw_status nw_agree_to_go_on(nw_cluster *cluster, const nw_pool *pool)
{
    return nw_cluster_agree(cluster, pool && pool->failed ? NW_FAILED : nw_stop_status());
}

static float *set_up_scratch(nw_pool *pool, int64_t floats, int threads, int64_t *stride)
{
    *stride = nw_round_up(floats + NW_ROW_SLACK, 16);
    return NW_NEW(pool, float, threads **stride);
}

int64_t nw_each_row_bytes(int64_t scratch_floats, int threads)
{
    nw_pool counter = NW_COUNTING_POOL;
    set_up_scratch(&counter, scratch_floats, threads, &(int64_t){0});
    return counter.bytes;
}

nw_status nw_each_row(nw_cluster *cluster, int64_t rows, int64_t scratch_floats, nw_row_task *task,
                      void *context)
{
    enum { BAND = 16 };
    nw_range own = nw_own_rows(cluster, rows);
    int64_t stride, end = own.first + own.count;
    nw_pool pool = {0};
    float *scratch = set_up_scratch(&pool, scratch_floats, omp_get_max_threads(), &stride);
#pragma omp parallel for schedule(dynamic) if (own.count * stride > 1 << 15)
    for (int64_t band = own.first; band < end; band += BAND)
        if (scratch && !nw_stop_requested())
            for (int64_t row = band; row < nw_min(band + BAND, end); row++)
                task(context, row, scratch + stride * omp_get_thread_num());
    nw_status status = nw_agree_to_go_on(cluster, &pool);
    nw_pool_free(&pool);
    return status;
}

static int64_t band_height(nw_banding banding, int threads)
{
    const int64_t rows = nw_max(banding.rows, 1);
    return nw_ceil_div(rows, nw_round_up(nw_ceil_div(rows, banding.tallest), threads));
}

/* A rank with a row fewer may have fewer bands, and so taller ones. */
int64_t nw_run_bands_bytes(nw_banding banding, int threads)
{
    int64_t height = band_height(banding, threads);
    banding.rows--;
    return nw_each_row_bytes(nw_max(height, band_height(banding, threads)) * banding.scratch_per_row,
                             threads);
}

nw_status nw_run_bands(nw_cluster *cluster, nw_banding banding, nw_band_task *task, void *context)
{
    const int64_t height = band_height(banding, omp_get_max_threads());
    int64_t stride;
    nw_pool pool = {0};
    float *scratch = set_up_scratch(&pool, height * banding.scratch_per_row, omp_get_max_threads(), &stride);
#pragma omp parallel for schedule(dynamic)
    for (int64_t first = 0; first < banding.rows; first += height)
        if (scratch && !nw_stop_requested())
            task(context, (nw_range){first, nw_min(height, banding.rows - first)},
                 scratch + stride * omp_get_thread_num());
    nw_status status = nw_agree_to_go_on(cluster, &pool);
    nw_pool_free(&pool);
    return status;
}

double nw_sum_rows(nw_cluster *cluster, double *by_row, int64_t rows)
{
    nw_cluster_gather_shares(cluster, by_row, rows, 1, sizeof *by_row, true);
    double sum = 0;
    for (int64_t row = 0; row < rows; row++)
        sum += by_row[row];
    return sum;
}
