/* Measuring a model's sensitivity: one sweep forward, which keeps every block's input, and one back. */
#pragma once

#include "allocate/sensitivity.h"
#include "cost/rates.h"
#include "recipe/options.h"
#include "sweep/sweep.h"

/* Local. The extent of the measurement for a compression of that one. */
nw_extent nw_measuring_extent(const nw_recipe_options *options, const nw_extent *calibration);

/* Local. Its budget within `limit`, with the blocks' inputs, and its floating-point operations on a rank. */
nw_status nw_measuring_budget(const nw_model *model, const nw_extent *extent, int64_t limit, bool was_given,
                              nw_budget *budget);
double nw_measuring_flops(const nw_model *model, const nw_extent *extent);
/* Local. The most that its step adds to a checkpoint. */
int64_t nw_measuring_checkpoint_bytes(const nw_sensitivity *sensitivity, const nw_extent *extent);
/* Local. The time that trying each setting on each matrix adds, at those rates, or if NULL at typical ones.
 */
double nw_trials_seconds(const nw_model *model, const nw_extent *extent, const nw_rates *measured);

/* Collective, and agrees on its status. Measures on some of the windows of `compressing`, which has its store
 * open and no streams, and whose checkpoint's place it borrows. Every rank gets the result. */
nw_status nw_measure(const nw_sweep *compressing, const nw_recipe_options *options,
                     nw_sensitivity *sensitivity);
