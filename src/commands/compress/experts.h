/* Compressing a block's experts: each is calibrated and compressed whole, by its own team. */
#pragma once

#include "commands/compress/step.h"

/* Collective, and agrees on its status. The streams stand before the experts, and the statistics have the
 * router's site. The results go to the coordinator's spill files. */
nw_status nw_compress_experts(nw_sweep *sweep, nw_compressions *all, double share);

/* Collective. Saves or loads the results that the records call done. */
void nw_checkpoint_experts(nw_sweep *sweep, nw_compression *work, nw_checkpoint *checkpoint);

/* Local. What that holds on a rank for a block, besides the rest of the block; and the scratch space of its
 * results. */
int64_t nw_compress_experts_bytes(const nw_recipe *recipe, const nw_extent *extent,
                                  const nw_block_shape *shape);
int64_t nw_spilled_bytes(const nw_recipe *recipe, const nw_block_shape *shape);
