/* What the parts of a measurement share. Calls are collective and agree on their status, unless marked local.
 */
#pragma once

#include "allocate/sensitivity.h"
#include "sweep/rounds.h"

/* The streams. The second is the gradient of the loss with respect to the hidden states. */
enum { NW_STATES_STREAM, NW_GRADIENT_STREAM };

typedef struct {
    nw_sensitivity *sensitivity;
    nw_states *inputs; /* [blocks]: of each */
    double *sums;      /* [nw_most_block_sums]: of the current block, over the windows so far */
    nw_pool pool;
} nw_measuring;

/* Local. */
int64_t nw_most_block_sums(const nw_model *model);

/* Sets the gradient stream from the last block's output, and adds the head's losses. */
nw_status nw_measure_head(nw_sweep *sweep, nw_sensitivity *sensitivity);

/* Takes the gradient stream back through sweep->block from sweep->at on, and adds that block's losses.
 */
nw_status nw_measure_block(nw_sweep *sweep, nw_measuring *measuring);

/* Adds the embedding's losses, from the gradient at the first block's input. */
nw_status nw_measure_embedding(nw_sweep *sweep, nw_sensitivity *sensitivity);

/* Local. What those hold on a rank, besides the block. */
int64_t nw_measure_tables_bytes(const nw_model *model, const nw_extent *extent);
int64_t nw_measure_block_bytes(const nw_model *model, const nw_extent *extent);
