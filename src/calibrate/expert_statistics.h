/* The statistics of an expert, from the tokens that are routed to it. Calls are collective and agree on their
 * status, unless marked local. */
#pragma once

#include "calibrate/calibrate.h"
#include "sweep/experts/experts.h"

/* Of this rank's expert, and the same throughout its team. Start from {0}. */
typedef struct {
    int64_t tokens;     /* like all the rest, without those of held-out windows */
    double *squares;    /* [hidden + width] */
    bool finds_peaks;   /* which the caller may set */
    double peaks[2];    /* the largest magnitude at each site */
    double mean_weight; /* of its routes, squared */
    /* Under --refine, by the token's route weight. The first are of the dense stream. */
    nw_moments input, inner;

    const nw_sweep *sweep;
    nw_exact_sum *sums;
    float *activations, *weighed; /* of a batch: [tokens, width] and [tokens, hidden] */
    /* Room for a part of a batch. */
    nw_routed *routed;
    const float **parts[NW_MAX_TOKEN_PARTS];
    float **outputs;
    const nw_tensor *compressed;
    bool adds;
    nw_pool pool;
} nw_expert_statistics;

/* Sends a stream through each team's dense expert, and adds the outputs to it if anything will use them. With
 * `moments`, also sums the input's, and the part of the inner ones that is not followed. */
nw_status nw_calibrate_expert(nw_sweep *sweep, const nw_expert_wave *wave, int stream, bool moments,
                              nw_expert_statistics *statistics);

/* Sets the rest of the inner moments, from the layer's followed stream through `compressed`, which has all
 * but the last matrix. The wanted output is what the dense expert gives for the same token of the dense
 * stream, however that was routed. */
nw_status nw_follow_expert(nw_sweep *sweep, const nw_expert_wave *wave, const nw_statistics *layer,
                           const nw_tensor *compressed, nw_expert_statistics *statistics);

/* Local. */
void nw_expert_statistics_free(nw_expert_statistics *statistics);
/* Local. What they hold on a rank that is a team by itself. */
int64_t nw_expert_statistics_bytes(const nw_config *config, const nw_extent *extent, bool moments);

/* Takes a stream that nw_calibrate_block has left through the block's experts. The coordinator gets
 * squares[expert_features], by the sites' offsets, and tokens[expert_count]. */
nw_status nw_calibrate_experts(nw_sweep *sweep, int stream, double *squares, int64_t *tokens, double share);
