/* The memory of a compression. */
#pragma once

#include "cost/estimate.h"

/* Local. */
nw_needs nw_compress_needs(const nw_estimator *estimator);
