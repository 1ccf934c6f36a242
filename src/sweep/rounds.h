/* Taking the windows of a sweep through a block. Calls are collective and agree on their status, unless
 * marked local. */
#pragma once

#include "sweep/sweep.h"

/* A round gives each rank at most one window. */
typedef struct {
    nw_range windows;
    int64_t own; /* this rank's, or -1 */
    nw_workspace *workspace;
    float *input, *output; /* [length, hidden] each, for the task to use */
} nw_round;

/* Local. What the rounds hold on a rank, besides the block. */
int64_t nw_round_bytes(const nw_config *config, const nw_extent *extent);

/* Local. A rough time of the rounds that take the first stream through one block. */
double nw_forward_seconds(const nw_model *model, const nw_extent *extent);

/* Local. The windows of the round that starts at `first`, of those before `end`. It has no buffers. */
nw_round nw_round_at(const nw_sweep *sweep, int64_t first, int64_t end);

/* Changes nothing that lasts until it has agreed that every rank got through. May then fail on its own. */
typedef nw_status nw_round_task(nw_sweep *sweep, const nw_round *round, void *context);

/* Runs rounds from sweep->at.window to `end`, which together are `share` of the block's work. */
nw_status nw_sweep_rounds(nw_sweep *sweep, int64_t end, double share, const char *doing, nw_round_task *task,
                          void *context);

/* Local. Takes this rank's window of a stream through `pass`, whose tokens and input are filled in here.
 * An output that is not finite is refused by the name of the matrix that gave it. */
nw_status nw_round_forward(const nw_sweep *sweep, const nw_round *round, const nw_block *block, int stream,
                           nw_pass pass);

/* Rounds that take each window of stream `source` through whole sublayers of a block, into stream `target`.
 */
typedef struct {
    const nw_block *block;
    int from, to; /* sites, as in nw_pass */
    int source, target;
} nw_advance;
nw_status nw_sweep_advance(nw_sweep *sweep, nw_advance advance, double share, const char *doing);
