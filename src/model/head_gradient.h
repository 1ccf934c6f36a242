/* The gradient of the loss at the output head's input, for labels that are drawn from the model's own
 * distribution, in one pass over the head's rows and a look at each label's. Calls use all OpenMP threads,
 * and the bits do not depend on their number. */
#pragma once

#include "base/memory.h"
#include "model/config/config.h"

/* One token's softmax over the rows seen so far, and a draw from it. */
typedef struct {
    double sum; /* of exp(logit - largest) */
    float largest, label_logit, label_slope;
    int32_t label;
} nw_draw;

typedef struct {
    const nw_config *config;
    int64_t tokens;
    float *rows, *logits;
} nw_head_room;

/* It lives in `pool`, which may only count. */
nw_head_room nw_head_room_create(const nw_config *config, int64_t tokens, nw_pool *pool);

/* Brings draws[tokens] and gradient[tokens, hidden], which start as zeros, up to date with the slice of the
 * head that starts at `first_row`. `key` decides the draws. */
nw_status nw_head_add_slice(const nw_head_room *room, const nw_tensor *slice, int64_t first_row,
                            const float *normed, uint64_t key, nw_draw *draws, float *gradient);

/* After the last slice: completes the gradient of the tokens whose labels lie in this one. */
void nw_head_finish_slice(const nw_head_room *room, const nw_tensor *slice, int64_t first_row,
                          const nw_draw *draws, float *gradient);

/* The squared length of the gradient at the head's results, in the mean over the draws. */
double nw_draw_weight(const nw_config *config, const nw_draw *draw);
