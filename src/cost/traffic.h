/* The traffic of a compression: the job's own transfers, made on a cluster that only counts them. Checkpoints
 * are left out. */
#pragma once

#include "cluster/exchange.h"
#include "cost/estimate.h"

/* Local. For the estimator's ranks, with extent->ranks_sharing_memory of them on a node. */
nw_status nw_count_traffic(const nw_estimator *estimator, nw_traffic *traffic);
