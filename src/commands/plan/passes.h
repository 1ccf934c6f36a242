/* What the planners of the commands that mostly run windows through blocks have in common. All calls are
 * local. */
#pragma once

#include "commands/plan/planner.h"

/* Reads the job's calibration text if there is one and the model has its files, and else takes the number of
 * windows from the options. None is held out. */
nw_status nw_count_calibration(nw_sweep *sweep);

/* Of one thread, in forward passes in the extent's precision, and in f32. */
typedef struct {
    double flops, exact_flops, int8_gain;
} nw_pass_rates;

nw_status nw_find_pass_rates(const nw_job *job, const nw_config *config, const nw_extent *extent,
                             nw_pass_rates *rates);

/* Of one window through all the blocks. */
double nw_window_flops(const nw_model *model, int64_t length);

/* The seconds for which the ranks wait while the coordinator reads so many bytes of weights and sends them to
 * the other nodes, if reading hides behind `busy_seconds` of other work. */
double nw_delivery_seconds(const nw_job *job, const nw_extent *extent, int64_t bytes, double busy_seconds);

/* Adds a budget's memory and scratch to a forecast, for work that comes before or after its own. */
void nw_forecast_budget(nw_forecast *forecast, const nw_budget *budget);
