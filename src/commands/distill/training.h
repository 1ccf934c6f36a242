/* Adam on the student's gains, judged by the windows that are held out. Calls are collective and agree on
 * their status. */
#pragma once

#include "commands/distill/course.h"
#include "commands/distill/passes.h"

/* Plain data, for the checkpoint. Start from {0}. */
typedef struct {
    int64_t has_begun;
    int64_t steps, checks;
    int64_t misses; /* checks in a row that were no better than the best */
    double kl_before, kl_best;
} nw_distilling_progress;

/* Goes on from `progress` to the end, where NW_SHELF_BEST has the result. A `learning_rate` of 0 is chosen
 * from the divergence at the start. Every step is a safe point of the sweep, and a stop loses the one under
 * way. */
nw_status nw_train_gains(nw_sweep *sweep, nw_passes *passes, const nw_course *course, double learning_rate,
                         nw_distilling_progress *progress);
