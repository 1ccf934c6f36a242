/* The arithmetic outside the blocks: between the embeddings and the first block, and between the last block
 * and the head. All calls are local, and use all OpenMP threads. */
#pragma once

#include "model/model.h"

/* The outer tensors that are not tables, in f32. Start from {config}, and free the pool. */
typedef struct {
    const nw_config *config;
    float *values[NW_OUTERS]; /* NULL where absent */
    nw_pool pool;
} nw_outer_values;

static inline bool nw_is_table(nw_outer which)
{
    return which == NW_EMBEDDING || which == NW_POSITIONS || which == NW_HEAD;
}

/* Takes a copy of one, unless it is absent. */
nw_status nw_keep_outer(const nw_model *model, nw_outer which, const nw_tensor *tensor,
                        nw_outer_values *outer);

/* Replaces the copy of one that it has. */
void nw_change_outer(const nw_model *model, nw_outer which, const nw_tensor *tensor, nw_outer_values *outer);

/* What those take, with the most that any call below allocates. */
int64_t nw_outer_values_bytes(const nw_model *model);

/* Completes states[tokens, state_width] that have their embeddings and their lookups. */
nw_status nw_begin_states(const nw_outer_values *outer, int64_t tokens, float *states);

/* From states[tokens, state_width] to what the head reads, [tokens, hidden], which may start where they do.
 */
nw_status nw_read_for_head(const nw_outer_values *outer, int64_t tokens, const float *states, float *normed);

/* Replaces `gradient`, which is [tokens, hidden] at first, by that of the states. */
nw_status nw_read_for_head_backward(const nw_outer_values *outer, int64_t tokens, const float *states,
                                    float *gradient);
