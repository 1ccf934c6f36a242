/* What `nowag plan` asks of each command that it can plan. All calls are local. */
#pragma once

#include "commands/job.h"
#include "sweep/sweep.h"

/* The sweep never runs. It has the model, perhaps without weights, and the extent of the ranks, without
 * windows. The result has at least the keys that docs/usage.md lists for every plan. */
typedef nw_status nw_planner(nw_sweep *sweep, const nw_job *job, json_t **result);

nw_planner nw_plan_compress, nw_plan_distill;
