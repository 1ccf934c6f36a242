/* What `nowag stats` holds, for the job and for its plan. All calls are local. */
#pragma once

#include "sweep/budget.h"

nw_needs nw_stats_needs(const nw_model *model, const nw_extent *extent);

/* The most that the step adds to a checkpoint. */
int64_t nw_stats_checkpoint_bytes(const nw_model *model);
