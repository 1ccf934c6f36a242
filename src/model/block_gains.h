/* The gains of a block: those of its matrices (encoding/gains.h), and one on each weight of its trained
 * norms, in one array, slot after slot. Calls are local but for the backward pass, and use all OpenMP
 * threads. */
#pragma once

#include <math.h>

#include "encoding/gains.h"
#include "model/backward.h"
#include "model/model.h"

/* A norm's gains count as those of rows. */
nw_gain_layout nw_gains_of_slot(const nw_slot *slot);
int64_t nw_block_gain_count(const nw_block_shape *shape);

/* Of one slot's tensor, in place. */
nw_status nw_fold_slot(const nw_config *config, const nw_slot *slot, const float *gains, nw_tensor *tensor);

/* Gradients and losses are summed in fixed point, so that their order does not matter. A term that is not a
 * number counts as 0, and millions of the largest do not overflow. */
#define NW_FIXED_UNIT 0x1p-28

static inline int64_t nw_to_fixed(double value)
{
    const double largest = 0x1p40, units = value / NW_FIXED_UNIT;
    return isnan(units) ? 0 : (int64_t)(units > largest ? largest : units < -largest ? -largest : units);
}

/* For any of so many blocks, over `tokens` tokens. It lives in `pool`, which may only count. */
typedef struct nw_gain_room nw_gain_room;
nw_gain_room *nw_gain_room_create(const nw_block_shape *shapes, int64_t blocks, int64_t tokens, int threads,
                                  nw_precision precision, nw_pool *pool);

/* nw_tape_backward through a folded block that holds its experts, which adds the gradient of its gains to
 * sums[nw_block_gain_count]. Each rank of the tape's team adds a part. */
nw_status nw_gains_backward(nw_gain_room *room, nw_workspace *tape, const nw_block *block, float *gradient,
                            int64_t *sums);
