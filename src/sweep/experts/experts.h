/* Taking the streams through a block's experts, which no rank ever holds all of.
 *
 * They go in waves, the busiest first. Each expert of a wave has a team of ranks, usually of one, which reads
 * it if it can (readers.h), and to which the tokens come from the ranks that keep their windows. Those add
 * the outputs in the experts' order, so no bit depends on the ranks. Calls are collective and agree on their
 * status, unless marked local. */
#pragma once

#include "cluster/assignment.h"
#include "model/expert.h"
#include "sweep/experts/routes.h"

/* Team t is the ranks from t * team_size on. */
typedef struct {
    const int32_t *experts; /* [count] */
    int count, team_size;
    int own;                                    /* this rank's expert, or -1 */
    nw_cluster *team;                           /* its ranks */
    nw_tensor matrices[NW_MAX_EXPERT_MATRICES]; /* that expert's, as the model has them */
    const nw_block *block;
    nw_routes routes[NW_STREAMS];
    nw_expert_room room;
    struct nw_dispatch_buffers *dispatch_buffers;
} nw_expert_wave;

/* After a stop, the same experts are given to the task again, perhaps in other waves. So it may add to the
 * streams through nw_dispatch, which adds each output once. Anything else that lasts, it must change only
 * after the last call that can return NW_STOPPED. */
typedef nw_status nw_wave_task(nw_sweep *sweep, nw_expert_wave *wave, void *context);

/* Runs the waves that sweep->at has yet to see, which together are `share` of the block's work. The streams
 * in `streams` stand before the experts, with their routed tokens. */
nw_status nw_sweep_experts(nw_sweep *sweep, nw_range streams, double share, const char *doing,
                           nw_wave_task *task, void *context);

/* The same, only to add the experts' outputs to a stream. */
nw_status nw_add_experts(nw_sweep *sweep, int stream, double share, const char *doing);

/* On the coordinator. Reads a matrix of a block, in place of a tensor that may be zeroed. */
typedef nw_status nw_matrix_reader(void *context, int64_t block, const nw_slot *slot, nw_tensor *matrix);

/* Gives each team its expert's matrices[NW_MAX_EXPERT_MATRICES], as `reader` has them. */
nw_status nw_wave_fetch(nw_sweep *sweep, const nw_expert_wave *wave, nw_matrix_reader *reader, void *context,
                        nw_tensor *matrices);

/* Outside a wave, for experts that are taken by number. Rank r gets the matrices of expert experts.first + r
 * in their slots of sweep->block, and as many experts again are read ahead. */
nw_status nw_deal_experts(nw_sweep *sweep, nw_range experts);

/* A token travels with a label of a cache line, to which each of its parts is rounded up too. */
enum { NW_MAX_TOKEN_PARTS = 3, NW_TOKEN_LABEL_BYTES = 64 };

/* Local. The bytes in which a part of so many values travels. */
int64_t nw_token_part_bytes(bool is_halved, int64_t values);

/* One batch of an expert's tokens, by position and window. There may be none. */
typedef struct {
    nw_assignment assignment; /* of the batches, among the team */
    int64_t tokens;
    const nw_routed *routed;
    const float *const *parts[NW_MAX_TOKEN_PARTS]; /* [tokens] each, as the request lists them */
    float *const *outputs; /* [tokens], each as wide as the first part, which writing them may spoil */
} nw_expert_batch;

/* Among a team. */
typedef nw_status nw_expert_batch_task(const nw_expert_wave *wave, const nw_expert_batch *batch,
                                       void *context);

/* Some of the floats that states have for each token. */
typedef struct {
    const nw_states *states;
    nw_range floats;
} nw_token_part;

/* Local. What the wave's experts read of a stream's tokens. */
nw_token_part nw_input_of_wave(const nw_sweep *sweep, const nw_expert_wave *wave, int stream);

typedef struct {
    int stream;                              /* whose routes the tokens take */
    nw_token_part parts[NW_MAX_TOKEN_PARTS]; /* what the task gets of each; the rest are zeroed */
    bool adds;                               /* the task's outputs go to the stream */
    nw_expert_batch_task *task;
    void *context;
} nw_dispatch_request;

/* Brings each team its expert's tokens. */
nw_status nw_dispatch(nw_sweep *sweep, const nw_expert_wave *wave, const nw_dispatch_request *request);

/* Adds to a stream the outputs of each team's `matrices`. */
nw_status nw_dispatch_forward(nw_sweep *sweep, const nw_expert_wave *wave, int stream, nw_tensor *matrices);

/* Local, like the rest. The buffers of nw_dispatch, in a pool that may only count. */
struct nw_dispatch_buffers *nw_dispatch_buffers_create(const nw_config *config, const nw_extent *extent,
                                                       nw_pool *pool);

/* The most that nw_sweep_experts holds on a rank. 0 in a model without experts. */
int64_t nw_experts_bytes(const nw_model *model, const nw_extent *extent);

/* Of a forward pass through the current block. */
double nw_share_of_experts(const nw_sweep *sweep);
