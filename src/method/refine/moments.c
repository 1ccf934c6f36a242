#include "method/refine/moments.h"

#include <string.h>

#include "base/numbers.h"
#include "base/stop.h"
#include "kernels/gemm.h"
#include "method/rows.h"

int64_t nw_product_sum_panels(const nw_product_sum *sum)
{
    return nw_ceil_div(sum->rows, NW_MOMENT_PANEL);
}

static int64_t panel_rows(const nw_product_sum *sum, int64_t index)
{
    return nw_min(NW_MOMENT_PANEL, sum->rows - index * NW_MOMENT_PANEL);
}

static int64_t panel_columns(const nw_product_sum *sum, int64_t index)
{
    return sum->symmetric ? index * NW_MOMENT_PANEL + panel_rows(sum, index) : sum->columns;
}

int64_t nw_product_sum_floats(const nw_product_sum *sum, int64_t index)
{
    return panel_rows(sum, index) * panel_columns(sum, index);
}

static nw_range own_slice(const nw_cluster *cluster, const nw_product_sum *sum, int64_t index)
{
    return nw_cluster_share(cluster, nw_cluster_rank(cluster), nw_product_sum_floats(sum, index), 1);
}

static int64_t floats_before(const nw_cluster *cluster, const nw_product_sum *sum, int64_t index)
{
    int64_t floats = 0;
    for (int64_t earlier = 0; earlier < index; earlier++)
        floats += own_slice(cluster, sum, earlier).count;
    return floats;
}

nw_product_sum nw_product_sum_create(const nw_cluster *cluster, int64_t rows, int64_t columns, bool symmetric,
                                     nw_pool *pool)
{
    nw_product_sum sum = {rows, columns, symmetric, NULL, NULL};
    sum.slices = NW_NEW(pool, float, floats_before(cluster, &sum, nw_product_sum_panels(&sum)));
    sum.next_windows = NW_NEW(pool, int64_t, nw_product_sum_panels(&sum));
    return sum;
}

void nw_moments_free(nw_moments *moments)
{
    nw_pool_free(&moments->pool);
    *moments = (nw_moments){0};
}

typedef struct {
    float *product; /* one window's term of one panel */
    float *scratch; /* for nw_cluster_fold */
} adding;

static adding set_up_adding(int64_t rows, int64_t columns, int ranks, nw_pool *pool)
{
    const int64_t largest = nw_min(NW_MOMENT_PANEL, rows) * columns;
    return (adding){NW_NEW(pool, float, largest), NW_NEW(pool, float, ranks > 1 ? largest + ranks : 0)};
}

int64_t nw_product_sum_add_bytes(int64_t rows, int64_t columns, int ranks)
{
    nw_pool pool = NW_COUNTING_POOL;
    (void)set_up_adding(rows, columns, ranks, &pool);
    return pool.bytes;
}

nw_status nw_product_sum_add(nw_cluster *cluster, nw_product_sum *sum, nw_range windows, const float *left,
                             const float *right, int64_t tokens)
{
    nw_pool pool = {0};
    int64_t end = windows.first + windows.count;
    const adding work = set_up_adding(sum->rows, sum->columns, nw_cluster_size(cluster), &pool);
    nw_status status = nw_agree_to_go_on(cluster, &pool);
    for (int64_t index = 0; index < nw_product_sum_panels(sum) && status == NW_OK; index++) {
        int64_t first = nw_max(windows.first, sum->next_windows[index]), columns = panel_columns(sum, index);
        if (first >= end)
            continue;
        if (left)
            status = nw_gemm_threaded(panel_rows(sum, index), columns, tokens, 1,
                                      nw_transposed(left + index * NW_MOMENT_PANEL, sum->rows),
                                      nw_row_major(right, sum->columns), 0, work.product, columns);
        status = nw_cluster_agree(cluster, status);
        if (status == NW_OK) {
            nw_cluster_fold(cluster, work.product, nw_product_sum_floats(sum, index),
                            (nw_range){first, end - first}, sum->slices + floats_before(cluster, sum, index),
                            work.scratch);
            sum->next_windows[index] = end;
        }
    }
    nw_pool_free(&pool);
    return status;
}

int64_t nw_product_sum_get(nw_cluster *cluster, const nw_product_sum *sum, int64_t index, bool everywhere,
                           float *panel)
{
    nw_range own = own_slice(cluster, sum, index);
    memcpy(panel + own.first, sum->slices + floats_before(cluster, sum, index),
           (size_t)own.count * sizeof *panel);
    nw_cluster_gather_shares(cluster, panel, nw_product_sum_floats(sum, index), 1, sizeof *panel, everywhere);
    return nw_product_sum_floats(sum, index);
}

void nw_product_sum_set(const nw_cluster *cluster, nw_product_sum *sum, int64_t index, const float *panel)
{
    nw_range own = own_slice(cluster, sum, index);
    memcpy(sum->slices + floats_before(cluster, sum, index), panel + own.first,
           (size_t)own.count * sizeof *panel);
}
