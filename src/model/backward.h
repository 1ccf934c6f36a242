/* The gradient of a loss with respect to one block's tensors and its input. Threads, bits and stops are as
 * for nw_block_forward. */
#pragma once

#include "kernels/dense/panels.h"
#include "model/block.h"

/* A tape is a workspace that keeps what a forward pass over one sequence of `tokens` leaves for the backward
 * pass. It lives in `pool`, like any workspace. */
nw_workspace *nw_tape_create(const nw_config *config, int64_t tokens, int threads, nw_pool *pool);

/* One whose passes, forward and back, are in `precision`. It has no room for a pass that has `receive`. */
nw_workspace *nw_light_tape_create(const nw_config *config, int64_t tokens, int threads,
                                   nw_precision precision, nw_pool *pool);

/* For the passes from now on: as in nw_pass, and borrowed. */
void nw_tape_set_positions(nw_workspace *tape, const int32_t *positions);

/* input and output are [tokens, state_width]. `input` must last until the backward pass. */
nw_status nw_tape_forward(nw_workspace *tape, const nw_block *block, const float *input, float *output);

/* What a backward pass gives besides the input's gradient. Each function may be NULL. The first three are
 * called outside any parallel region; in a team, on its first rank alone. */
typedef struct {
    /* Receives gradient[count, columns] for some rows of the tensor in `slot`, with respect to its widened
     * weights: once for each row, in rising order, in fixed panels. Routers and other parameters get none.
     * Without it, the pass costs about as much as a forward one. */
    void (*receive)(void *context, int slot, int64_t first_row, int64_t count, const float *gradient);
    /* The same for the weight of a trained norm alone, which costs nothing. */
    void (*receive_norm)(void *context, int slot, const float *gradient);
    /* Sees a site's input, and the gradient of its matrices' outputs, one's features after another's. */
    nw_status (*observe)(void *context, int site, int64_t tokens, nw_panels input, nw_panels gradient);
    /* For a block that does not hold its experts: puts one's matrices into the block, for each in turn, and
     * that nw_turns_of_experts times, until something fails. */
    nw_status (*fetch_expert)(void *context, int expert);
    void *context;
    bool observes_everywhere; /* on every rank of a team */
} nw_backward;

int nw_turns_of_experts(const nw_config *config);

/* Replaces gradient[tokens, state_width], of the block's output, by that of its input. It uses up what the
 * forward pass left. */
nw_status nw_tape_backward(nw_workspace *tape, const nw_block *block, const nw_backward *wanted,
                           float *gradient);
