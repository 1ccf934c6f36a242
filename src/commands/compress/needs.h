/* The memory of a compression. */
#pragma once

#include "cost/estimate.h"

/* Local. */
nw_needs nw_compress_needs(const nw_estimator *estimator);

/* Local. What the step adds to a checkpoint at most: the largest moments and the largest block's results. */
int64_t nw_compress_checkpoint_bytes(const nw_estimator *estimator);
