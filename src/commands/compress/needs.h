/* The memory of a compression. */
#pragma once

#include "cost/estimate.h"

/* Local. */
nw_needs nw_compress_needs(const nw_estimator *estimator);

/* Local. The most that the step adds to a checkpoint within the blocks, and after them. */
int64_t nw_blocks_checkpoint_bytes(const nw_estimator *estimator);
int64_t nw_tables_checkpoint_bytes(const nw_estimator *estimator);

/* Local. The most that a compression holds, and that it adds to a checkpoint, while another of the sweep
 * works on the same block; and what it adds to a checkpoint outside a block. */
int64_t nw_waiting_bytes(const nw_estimator *estimator);
int64_t nw_waiting_checkpoint_bytes(const nw_estimator *estimator);
int64_t nw_empty_checkpoint_bytes(const nw_model *model);
