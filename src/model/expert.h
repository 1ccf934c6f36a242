/* One expert by itself, on tokens that have been gathered for it. All calls are local. */
#pragma once

#include "kernels/dense/linear.h"
#include "model/shape.h"

typedef struct {
    nw_activation activation;
    nw_precision precision;
    nw_scratch scratch;
    nw_panels inputs, activations;
} nw_expert_room;

/* For any expert of the model, on up to so many tokens and threads. It lives in `pool`, which may only count.
 */
nw_expert_room nw_expert_room_create(const nw_config *config, int64_t tokens, int threads,
                                     nw_precision precision, nw_pool *pool);

static inline int64_t nw_widest_expert(const nw_config *config)
{
    return nw_max(config->mixture.width, config->mixture.shared_width);
}

/* Any of the three results may be NULL. */
typedef struct {
    const nw_tensor *matrices; /* [NW_EXPERT_MATRICES]; the last is used only for `outputs` */
    int64_t tokens;
    const float *const *inputs; /* [tokens], each of hidden */
    float *activations;         /* [tokens, width]: what the last matrix reads */
    float *const *outputs;      /* [tokens], each of hidden; they may replace the inputs */
    double *squares;            /* [hidden + width]: each feature's sum of squares, at both sites */
} nw_expert_pass;

/* Threads, bits and stops are as for nw_block_forward. */
nw_status nw_expert_forward(const nw_expert_room *room, const nw_expert_pass *pass);
