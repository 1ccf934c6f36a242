/* The jobs that make each entry of `nowag quantize`. */
#pragma once

#include "commands/compress/step.h"
#include "export/format.h"

/* What a job needs only to resume lies in this folder of its output. */
#define NW_WORK_FOLDER "nowag-work"

typedef struct {
    const nw_quant *quant;
    const nw_export_format *format;
    nw_job compress;
    nw_path store, distilled;
    double bits;        /* of a compressed weight, as foretold */
    int64_t file_bytes; /* as foretold; on the coordinator */
} nw_quantize_entry;

/* Collective, and agrees on its status. Gives entries[job->quantize.quants.count] in `pool`, for the sweep's
 * model. It refuses an entry that could not be compressed or exported, and prints nothing. */
nw_status nw_list_entries(const nw_sweep *sweep, const nw_job *job, nw_pool *pool,
                          nw_quantize_entry **entries);

/* Local. Whether the two can share a sweep. */
bool nw_entries_can_share(const nw_quantize_entry *first, const nw_quantize_entry *second);

/* Local. The windows to distill on, where the calibration has so many of that length. */
int64_t nw_distilling_samples(const nw_job *job, int64_t length, int64_t windows);

/* Local. They borrow the job and the entry. The second lacks its model and its windows. */
nw_job nw_distilling_job(const nw_quantize_entry *entry, int64_t length, int64_t windows);
nw_job nw_scoring_job(const nw_job *job, int64_t length);
