/* The gradient of a loss with respect to one block's tensors. Threads, bits and stops are as for
 * nw_block_forward. */
#pragma once

#include "kernels/dense/panels.h"
#include "model/block.h"

/* A tape is a workspace that keeps what a forward pass over one sequence of `tokens` leaves for the backward
 * pass. It lives in `pool`, like any workspace. */
nw_workspace *nw_tape_create(const nw_config *config, int64_t tokens, int threads, nw_pool *pool);

/* input and output are [tokens, hidden]. `input` must last until the backward pass. */
nw_status nw_tape_forward(nw_workspace *tape, const nw_block *block, const float *input, float *output);

/* Receives gradient[count, columns] for some rows of the tensor in `slot`, with respect to its widened
 * weights. It is called outside any parallel region, once for each row, in rising order, in fixed panels;
 * in a team, on its first rank alone. */
typedef void nw_gradient_sink(void *context, int slot, int64_t first_row, int64_t count,
                              const float *gradient);

/* output_gradient is [tokens, hidden]. Every tensor that the block has goes to `sink`. It uses up what
 * the forward pass left. */
nw_status nw_tape_backward(nw_workspace *tape, const nw_block *block, const float *output_gradient,
                           nw_gradient_sink *sink, void *context);

/* A backward pass that makes no gradient of any tensor, and so costs about one forward pass. */
typedef struct {
    /* Sees a site's input, and the gradient of its matrices' outputs, one's features after another's. It is
     * called outside any parallel region; in a team, on its first rank alone. */
    nw_status (*observe)(void *context, int site, int64_t tokens, nw_panels input, nw_panels gradient);
    /* Puts an expert's matrices into the block, for each expert in turn until something fails. The forward
     * pass needs none of them. */
    nw_status (*fetch_expert)(void *context, int expert);
    void *context;
} nw_probe;

/* Replaces gradient[tokens, hidden], of the block's output, by that of its input. */
nw_status nw_tape_probe(nw_workspace *tape, const nw_block *block, const nw_probe *probe, float *gradient);
