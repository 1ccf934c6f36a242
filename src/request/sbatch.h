/* The sbatch line that would run what a plan describes. */
#pragma once

#include "request/request.h"

/* Adds it to the result of nw_plan, as "sbatch". `job` is the request's, as it was planned. */
nw_status nw_sbatch_suggest(const nw_request *request, const nw_job *job, json_t *plan);
