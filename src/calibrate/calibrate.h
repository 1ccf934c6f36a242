/* Gathering the statistics of a block's sites. Calls are collective and agree on their status, unless marked
 * local. */
#pragma once

#include "calibrate/balance.h"
#include "method/refine/site_hessian.h"
#include "sweep/rounds.h"

/* The streams of a sweep that calibrates: every window through the dense model, and under --refine the first
 * few through the compressed model too. Each further compression that shares the sweep has the next stream.
 */
enum { NW_DENSE_STREAM, NW_FOLLOWED_STREAM };

/* The arrays have room for any block of the model. A site's part starts at its offset. */
typedef struct {
    int64_t features;
    nw_exact_sum *sums; /* this rank's part of each feature's sum of squares */
    double *squares;    /* one window's, and after nw_statistics_total those of all */
    /* If asked for, the largest magnitude at each site: in one window, and in all that this rank has seen or,
     * after nw_statistics_total, in all. */
    bool finds_peaks;
    double window_peaks[NW_MAX_SITES], peaks[NW_MAX_SITES];
    nw_moments moments; /* of one site at a time, under --refine */
    nw_site_hessian site_hessian;
    /* Under --refine in a mixture: [length, nw_drift_floats] for each followed window, once `has_drift`. */
    nw_states drift;
    bool has_drift;
    int stream; /* the followed one; NW_FOLLOWED_STREAM at first */
    /* NULL, or where compressions share the sweep, [length * nw_dense_result_floats] for each followed
     * window. The first compression leaves there what the others need of its pass through a dense sublayer.
     * Borrowed. */
    nw_states *dense_results;
} nw_statistics;

/* Local. */
int64_t nw_dense_result_floats(const nw_config *config);

/* Local. The arrays live in `pool`. Clearing frees the moments. */
nw_statistics nw_statistics_create(const nw_model *model, nw_pool *pool);
void nw_statistics_clear(nw_statistics *statistics);
int64_t nw_statistics_bytes(const nw_model *model);

/* Sets `squares` to the totals of every rank, to f32's precision, so that a saved file gives the same result.
 */
void nw_statistics_total(nw_cluster *cluster, nw_statistics *statistics);

/* Local. One total, to that precision. */
double nw_rounded_total(const nw_exact_sum *sum);

/* Takes stream `source` through the whole dense block into stream `target`, summing the squares at every
 * site. The dense stream is not taken past the model's last block, unless the step wants that. A block's
 * experts are left to the caller. */
nw_status nw_calibrate_block(nw_sweep *sweep, nw_statistics *statistics, int source, int target,
                             double share);

/* Local. How many of so many windows follow the compressed model under --refine. `asked` is 0 for the
 * default. */
int64_t nw_followed_windows(int64_t asked, int64_t windows, int64_t length);

/* Local. Those of a stream that are not held out. */
static inline int64_t nw_fitted_windows(const nw_extent *extent, int stream)
{
    return extent->windows[stream] - extent->held_out;
}

/* Local. How many tokens of each held-out window the moments of a site keep. */
int64_t nw_judged_tokens_a_window(const nw_extent *extent, int64_t width);

/* Local. The width of what the regression wants of a site: its matrix's output where that feeds the stream,
 * and otherwise the dense model's input. It is 0 where a mixture of experts reads the stream, since its
 * outputs undo the drift better. */
int64_t nw_wanted_width(const nw_config *config, const nw_site *site);

/* Local. The moments of a site, with their arrays in `pool`, which may only count. */
nw_moments nw_lay_out_moments(const nw_cluster *cluster, const nw_config *config, const nw_extent *extent,
                              const nw_site *site, nw_pool pool);

/* Local. Makes room for the moments of a site, unless there is. */
nw_status nw_moments_prepare(const nw_sweep *sweep, const nw_site *site, nw_statistics *statistics);

/* Sums the squares and moments of one site. Both streams stand before its sublayer, and `compressed` has
 * every matrix before it. After a site that feeds the stream, the dense stream stands behind that sublayer.
 *
 * For any later followed stream than the first, nw_statistics_pass_on must have given the dense model's part,
 * and only the followed windows are run. */
nw_status nw_calibrate_site(nw_sweep *sweep, const nw_block *compressed, int site, nw_statistics *statistics,
                            double share);

/* Local. Gives the next compression the dense model's part of a site's statistics. Unless `from` keeps its
 * moments, their memory goes there too. */
nw_status nw_statistics_pass_on(const nw_sweep *sweep, const nw_site *site, nw_statistics *from, bool keeps,
                                nw_statistics *to);

static inline nw_site nw_head_site(const nw_config *config)
{
    return (nw_site){.width = config->hidden};
}

/* The same for the head's input, once the streams have been through every block. It has moments only if some
 * windows are followed. */
nw_status nw_calibrate_head(nw_sweep *sweep, nw_statistics *statistics);

/* Local. What either holds on a rank besides the rounds, and the moments on one of so many ranks. */
int64_t nw_calibrate_site_bytes(const nw_config *config, const nw_extent *extent, const nw_site *site);
int64_t nw_moments_bytes(const nw_config *config, const nw_extent *extent, const nw_site *site, int ranks);
