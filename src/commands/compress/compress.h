/* Several compressions from one calibration. */
#pragma once

#include <jansson.h>

#include "commands/job.h"

/* Collective, and agrees on its status. Makes the stores of up to NW_MOST_COMPRESSIONS jobs, as
 * nw_compressions has them, each with the bytes that nw_compress would give it. With an `importance_folder`,
 * it saves there the row (calibrate/importance.h) of each block that it calibrates. The caller owns
 * results[count], whatever the status. */
nw_status nw_compress_together(nw_cluster *cluster, const nw_job *jobs, int count,
                               const char *importance_folder, json_t **results);
