/* What a job tells its store's record (store/job_record.h). All calls are local. */
#pragma once

#include "commands/job.h"
#include "sweep/sweep.h"

/* A new object for nw_run_facts. It goes on from the record of `input`, if that has one. `sweep` has
 * the calibration, and is NULL for a job that takes none. */
nw_status nw_job_facts(const nw_job *job, const char *command, const nw_source *input, const nw_sweep *sweep,
                       json_t **facts);

/* What a file is called, without its place, as a new string. NULL when out of memory. */
json_t *nw_name_of_path(const char *path);
