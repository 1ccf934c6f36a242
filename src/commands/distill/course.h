/* What a distillation trains on, and in which order. None of it depends on the ranks. All calls are local. */
#pragma once

#include "commands/job.h"
#include "sweep/sweep.h"

/* The sweep's windows are those that are held out, and then each epoch's own. The first epoch has the
 * calibration windows, and the others have variations of them. */
typedef struct {
    int64_t length, held_out;
    int64_t windows; /* of one epoch */
    int64_t epochs, batch;
    int64_t steps;
    int64_t checks; /* how often the held-out windows are scored after the start */
    /* False at first. Whether --refine made the store, and whether it did so from these calibration windows.
     */
    bool is_refined, was_fitted;
} nw_course;

/* The job's options, with the windows' length that distilling has by default. */
nw_sweep_options nw_distilling_options(const nw_job *job, const nw_config *config);

/* For an extent that has the calibration windows. It then has the course's. */
nw_course nw_plan_course(const nw_job *job, const nw_config *config, nw_extent *extent);

/* Adds the later epochs' windows to sweep->ids. If the store `was_fitted`,
 * the first epoch gets variations too. */
nw_status nw_vary_windows(nw_sweep *sweep, const nw_course *course);

/* Sets order[epochs * windows] to the sweep's windows as the steps take them. */
void nw_order_windows(const nw_course *course, uint64_t seed, int64_t *order);
