/* Choosing the nodes, ranks and threads of a job. All calls are local. */
#pragma once

#include "commands/plan/queue.h"

/* A command whose planner has been prepared. */
typedef struct {
    const nw_job *job;
    nw_sweep *sweep;
    const nw_planner *planner;
    void *self;
    int64_t own_cores; /* of this machine */
} nw_planned_job;

/* One way to run it. */
typedef struct {
    int64_t nodes, ranks, ranks_per_node, threads;
    int64_t asked_bytes; /* of each node's memory; 0 in a plan that is not for a site */
    nw_forecast forecast;
    nw_booking booking;
} nw_placement;

enum { NW_MAX_PLACEMENTS = 24 };

typedef struct {
    nw_placement items[NW_MAX_PLACEMENTS]; /* by rising number of nodes */
    int count, chosen;
} nw_placements;

/* Whether the options say anything of the nodes. Otherwise they name ranks, which share this machine's cores.
 */
bool nw_plans_for_site(const nw_plan_options *options);

/* NW_BAD_INPUT, with the least memory or time that would do, if the site cannot hold the job. */
nw_status nw_place(const nw_planned_job *planned, nw_placements *placements);

double nw_core_hours(const nw_placement *placement);
