/* Gathering the statistics of a block's inputs. Calls are collective and agree on their status, unless marked
 * local. */
#pragma once

#include "sweep/rounds.h"

/* The streams of a sweep that calibrates. */
enum { NW_DENSE_STREAM, NW_FOLLOWED_STREAM };

/* Start from {0}. */
typedef struct {
    int64_t starts[NW_SITES + 1]; /* where each site lies in the arrays */
    nw_exact_sum *sums;           /* this rank's part of each input's sum of squares */
    double *squares;              /* one window's, and after nw_statistics_total those of all */
    nw_moments moments;           /* of one site at a time, under --refine */
} nw_statistics;

/* Local. */
nw_status nw_statistics_create(const nw_config *config, nw_statistics *statistics);
void nw_statistics_free(nw_statistics *statistics);
void nw_statistics_clear(nw_statistics *statistics);
int64_t nw_statistics_bytes(const nw_config *config);

/* Sets `squares` to the totals of every rank, to f32's precision, so that a saved file gives the same result.
 */
void nw_statistics_total(nw_cluster *cluster, nw_statistics *statistics);

/* Takes stream `source` through the whole dense block into stream `target`, summing the squares at every
 * site. The dense stream is not taken past the model's last block, where nothing would use it. */
nw_status nw_calibrate_block(nw_sweep *sweep, nw_statistics *statistics, int source, int target,
                             double share);

/* Local. How many windows follow the compressed model under --refine. */
int64_t nw_followed_windows(const nw_job *job, const nw_extent *extent);

/* Local. Makes room for the moments of a site, unless there is. */
nw_status nw_moments_prepare(const nw_sweep *sweep, nw_site site, nw_statistics *statistics);

/* Sums the squares and moments of one site. Both streams stand before its half of the block, and `compressed`
 * has every matrix before it. After an output site, the dense stream stands behind that half. */
nw_status nw_calibrate_site(nw_sweep *sweep, const nw_block *compressed, nw_site site,
                            nw_statistics *statistics, double share);
