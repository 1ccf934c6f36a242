/* A rank's rows of a matrix, and the loop over them that the methods share. */
#pragma once

#include "base/memory.h"
#include "cluster/cluster.h"
#include "kernels/dense/rows.h"

static inline nw_range nw_own_rows(const nw_cluster *cluster, int64_t rows)
{
    return nw_cluster_share(cluster, nw_cluster_rank(cluster), rows, 1);
}

/* Collective. Fails on every rank if any rank's pool (which may be NULL) has failed, or it was asked to stop.
 */
nw_status nw_agree_to_go_on(nw_cluster *cluster, const nw_pool *pool);

/* `scratch` is the calling thread's own, with NW_ROW_SLACK floats to spare. */
typedef void nw_row_task(void *context, int64_t row, float *scratch);

/* Collective, and agrees on its status. Runs `task` on each of this rank's rows, over all threads. */
nw_status nw_each_row(nw_cluster *cluster, int64_t rows, int64_t scratch_floats, nw_row_task *task,
                      void *context);
/* Local. What it holds. */
int64_t nw_each_row_bytes(int64_t scratch_floats, int threads);

/* This rank's rows, cut into bands so that every thread gets as many. */
typedef struct {
    int64_t rows, tallest, scratch_per_row;
} nw_banding;

/* A band's rows are counted from the rank's first. Its `scratch` has `scratch_per_row` floats for each, and
 * NW_ROW_SLACK more. */
typedef void nw_band_task(void *context, nw_range band, float *scratch);

/* Collective, and agrees on its status. Runs `task` on each band, over all threads. */
nw_status nw_run_bands(nw_cluster *cluster, nw_banding banding, nw_band_task *task, void *context);
/* Local. What it holds on a rank of that many rows, or of one fewer. */
int64_t nw_run_bands_bytes(nw_banding banding, int threads);

/* Collective. Shares by_row[rows], of which each rank has set its own, and sums it in order. */
double nw_sum_rows(nw_cluster *cluster, double *by_row, int64_t rows);
