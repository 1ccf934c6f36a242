/* What a store says of the job that made it: names, the command line and each run. It is the one lasting file
 * with times and paths, and no weight depends on it. docs/format.md specifies it. All calls are local. */
#pragma once

#include "base/paths.h"
#include "store/source.h"

#define NW_JOB_RECORD_NAME "nowag_record.json"

/* The record of the job that is running. Start from {0}, which keeps none. It is apart from the store's
 * other state, so one thread may use it while another writes shards. */
typedef struct {
    nw_path path;
    json_t *root, *run;    /* the run is the last of the root's */
    double started, saved; /* by nw_now */
} nw_job_record;

typedef struct {
    const json_t *facts; /* "model", "steps" and "command_line"; NULL to keep no record */
    int ranks, threads;
    double started; /* by nw_now */
} nw_run_facts;

/* Adds a run to the record of the store in `folder`, which has these settings. One that is damaged or of
 * other settings is replaced. `has_begun` says that an earlier run has finished a shard. */
nw_status nw_job_record_begin(nw_job_record *record, const char *folder, const json_t *settings,
                              const nw_run_facts *run, bool has_begun);

/* These never end a job: a write that fails is made up for by the next. They are harmless on NULL. */

/* Cheap enough to call often. It saves the run's duration now and then, for the case that it is killed. */
void nw_job_record_tick(nw_job_record *record);
void nw_job_record_note_checkpoint(nw_job_record *record);
/* Saves it for the last time, and frees it. False if that write failed. */
bool nw_job_record_end(nw_job_record *record);

/* Of a store or a packed folder, for the caller to free, with the totals "seconds" and "core_seconds".
 * *record is NULL if there is none, or after a warning if it is damaged. */
nw_status nw_job_record_read(const nw_source *source, json_t **record);

/* A new object with only "model" and "steps", which hold no path, time or host. NULL when out of memory. */
json_t *nw_job_record_names(const json_t *record);

typedef struct {
    char text[1024];
} nw_step_text;

/* What one of "steps" calibrated on, in words, or "" if on nothing. It holds the user's names as they are. */
nw_step_text nw_step_data_text(const json_t *step);
