/* What the compressions of one sweep would take, from the job's own set-up and a few seconds on this CPU. The
 * calls are those of an nw_planner. */
#pragma once

#include "commands/compress/step.h"
#include "commands/plan/planner.h"

/* Start from {0}, and free `all` whatever the status. */
typedef struct {
    nw_compressions all;
    nw_rates rates[NW_MOST_COMPRESSIONS]; /* of one thread */
    int64_t store_bytes[NW_MOST_COMPRESSIONS];
    double int8_gain;
    int64_t gguf_bytes;              /* of a compression that is alone */
    const nw_compression *measuring; /* NULL, or the one that measures the model's sensitivity */
} nw_compressing_plan;

nw_status nw_compressing_plan_prepare(nw_sweep *sweep, const nw_job *jobs, int count,
                                      const char *importance_folder, nw_compressing_plan *work);
nw_status nw_compressing_plan_predict(const nw_sweep *sweep, nw_compressing_plan *work,
                                      nw_allowance allowance, nw_forecast *forecast);
