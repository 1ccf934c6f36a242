/* Fitting a job's time into the runs that a queue allows. All calls are local. */
#pragma once

#include "commands/plan/planner.h"

typedef struct {
    int64_t minutes;         /* to ask for */
    int64_t warning_seconds; /* how long before the end of a run the job must be told to stop */
    int64_t requeues;        /* if it takes the time that is predicted */
    bool fits_with_margin;   /* in one run, even if it is slower than that */
} nw_booking;

/* The batch scripts' own warning. */
enum { NW_USUAL_WARNING_SECONDS = 600 };

/* The shortest time limit, in minutes, under which a run gets anything done. */
int64_t nw_least_minutes(const nw_forecast *forecast, const nw_plan_options *options);

/* The site's limit must be none, or at least that. */
nw_booking nw_book(const nw_forecast *forecast, const nw_plan_options *options);
