/* The sbatch line that would run what a plan describes. */
#pragma once

#include "request/request.h"

/* Adds it to the result of nw_plan, as "sbatch". */
nw_status nw_sbatch_suggest(const nw_request *request, json_t *plan);
