/* What Slurm says of a partition. */
#pragma once

#include "commands/job.h"

/* Local. If the site names a partition and lacks its cores, memory or time limit, this runs scontrol and
 * sinfo, and completes it from the partition's commonest kind of node. Of two values for one limit, the lower
 * holds. */
nw_status nw_read_partition(nw_site_options *site);
