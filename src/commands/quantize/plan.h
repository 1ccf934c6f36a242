#pragma once

#include "commands/job.h"
#include "sweep/sweep.h"

/* Local, on the coordinator, once the sweep has read its calibration. Refuses a `limit` of memory that any
 * part of the job would, with the smallest that serves all, and gives the most that the job's disk must hold.
 */
nw_status nw_foresee_quantizing(const nw_sweep *sweep, const nw_job *job, int64_t scored_windows,
                                int64_t limit, int64_t *disk_bytes);
