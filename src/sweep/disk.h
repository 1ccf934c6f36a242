/* Whether a sweep's checkpoints and shards will fit on their disk. */
#pragma once

#include "sweep/sweep.h"

/* Local, on the coordinator of a sweep that keeps a checkpoint and will run for about `seconds`. Warns if the
 * free space is less than the job may need. Fails if the job is bound to reach a checkpoint that cannot fit.
 */
nw_status nw_check_disk(const nw_sweep *sweep, double seconds);
