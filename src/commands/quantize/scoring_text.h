/* The windows on which `nowag quantize` scores its files. */
#pragma once

#include "commands/job.h"
#include "sweep/sweep.h"

/* Local, on the coordinator, once the sweep has read its calibration. Free windows->ids whatever the status.
 * *facts, for the caller to free, is the record's "scoring". */
nw_status nw_find_scoring_text(const nw_sweep *sweep, const nw_job *job, nw_windows *windows, json_t **facts);
