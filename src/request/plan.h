/* `nowag plan` as a request: the site from Slurm, the plan, warnings about the request, and the sbatch line.
 */
#pragma once

#include "request/request.h"

/* Local. */
nw_status nw_request_plan(const nw_request *request, json_t **result);
