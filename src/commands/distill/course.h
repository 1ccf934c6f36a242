/* What a distillation trains on, and in which order. None of it depends on the ranks. All calls are local. */
#pragma once

#include "commands/job.h"
#include "sweep/sweep.h"

/* The sweep's windows are those that are held out, and then each epoch's own. The first epoch has the
 * calibration windows unless the store was fitted to them, and the rest are variations of them. */
typedef struct {
    int64_t length, held_out;
    int64_t windows; /* of one epoch */
    int64_t epochs, batch;
    int64_t steps;
    int64_t checks; /* how often the held-out windows are scored after the start */
    /* Both are false at first. */
    bool is_refined; /* --refine made the store */
    bool was_fitted; /* and from these calibration windows */
} nw_course;

/* The job's options, with the windows' length that distilling has by default. */
nw_sweep_options nw_distilling_options(const nw_job *job, const nw_config *config);

/* For an extent that has the calibration windows. It then has the course's. */
nw_course nw_plan_course(const nw_job *job, const nw_config *config, nw_extent *extent);

/* Puts the variations into sweep->ids. */
nw_status nw_vary_windows(nw_sweep *sweep, const nw_course *course);

/* Sets order[epochs * windows] to the sweep's windows as the steps take them. */
void nw_order_windows(const nw_course *course, uint64_t seed, int64_t *order);
