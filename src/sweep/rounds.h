/* Taking the windows of a sweep through a block. Calls are collective and agree on their status, unless
 * marked local. */
#pragma once

#include "cluster/assignment.h"
#include "sweep/sweep.h"

/* A round gives each rank at most one window. With ranks to spare, a team of them makes each window's passes
 * together, so a task must not leave early on some of a team alone. */
typedef struct {
    nw_assignment assignment;
    int64_t own; /* the window that this rank works on, or -1 */
    bool keeps;  /* it is that window's owner, and so keeps its states and counts its sums */
    nw_cluster *team;
    nw_team_copies *copies; /* the sweep's, or NULL */
    nw_workspace *workspace;
    float *input, *output; /* [length, state_width] each, for the task to use */
    float *routed;         /* [length, nw_routed_floats], in a model with experts */
} nw_round;

/* Local. What the rounds hold on a rank, besides the block. */
int64_t nw_round_bytes(const nw_config *config, const nw_extent *extent);

/* Local. A rough time of the rounds that take the first stream through one block. */
double nw_forward_seconds(const nw_model *model, const nw_extent *extent);

/* Local. The assignment of the round that starts at window `first`, of those before `end`. */
nw_assignment nw_round_assignment(int ranks, int64_t length, int64_t first, int64_t end);

/* Local. How long the rounds of so many windows take, in passes of one window on one rank. */
double nw_rounds_of(const nw_extent *extent, int64_t windows);

/* Assigns the next round into one that has its buffers, and forms its teams. Ending is due unless this fails.
 */
nw_status nw_round_begin(const nw_sweep *sweep, int64_t first, int64_t end, nw_round *round);
void nw_round_end(nw_round *round);

/* Among the team. Gives its ranks their window of a stream. */
nw_status nw_round_get(const nw_sweep *sweep, const nw_round *round, int stream, float *states);
nw_status nw_round_get_from(const nw_states *stream, const nw_round *round, float *states);

/* Changes nothing that lasts until it has agreed that every rank got through. May then fail on its own. */
typedef nw_status nw_round_task(nw_sweep *sweep, const nw_round *round, void *context);

/* Runs rounds from sweep->at.window to `end`, which together are `share` of the block's work. */
nw_status nw_sweep_rounds(nw_sweep *sweep, int64_t end, double share, const char *doing, nw_round_task *task,
                          void *context);
/* The same, to the last of some rising ends. No round has windows on both sides of one. */
nw_status nw_sweep_rounds_in_parts(nw_sweep *sweep, const int64_t *ends, int parts, double share,
                                   const char *doing, nw_round_task *task, void *context);

/* Local. The first few places in a window where the sweep's weighted BOS starts a sequence. A fit follows
 * those so closely that it would learn the noise of int8, so their products stay in f32. */
nw_exact_tokens nw_weighted_tokens(const nw_sweep *sweep, int64_t window);

/* Among the team. Takes its window of a stream through `pass`, whose tokens and input are filled in here.
 * An output that is not finite is refused by the name of the matrix that gave it. */
nw_status nw_round_forward(const nw_sweep *sweep, const nw_round *round, const nw_block *block, int stream,
                           nw_pass pass);
/* Local. After that, the states from which the pass started: in the stream itself, or the round's `input`. */
const float *nw_round_start(const nw_sweep *sweep, const nw_round *round, int stream);

/* Local. Whether a pass that ends at site `to` leaves experts to be added. Its `routed` must then be
 * the round's `routed`. */
bool nw_leaves_experts(const nw_block *block, int to);

/* Local. Keeps the round's output, if it is this rank's to keep, and with `routed` that too. */
nw_status nw_round_keep(nw_sweep *sweep, const nw_round *round, int stream, bool routed);

/* Rounds that take each window of stream `source` through whole sublayers of a block, into stream `target`.
 */
typedef struct {
    const nw_block *block;
    int from, to; /* sites, as in nw_pass */
    int source, target;
    bool before_experts; /* if the block does not hold its experts, leaves them to the caller */
} nw_advance;
nw_status nw_sweep_advance(nw_sweep *sweep, nw_advance advance, double share, const char *doing);
