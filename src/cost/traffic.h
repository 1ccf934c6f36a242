/* What a compression sends between ranks, from a few closed terms. Small messages and checkpoints are left
 * out. tests/system/running/test_scaling.py holds it to what jobs do send. */
#pragma once

#include "cost/estimate.h"

typedef struct {
    double coordinator_bytes; /* that it sends or receives */
    double link_bytes;        /* that a node's link carries in its busier direction, while the ranks wait */
    double overlapped_bytes;  /* the same, while they make the moments */
    double messages;          /* that a rank waits for */
} nw_traffic;

/* Local. For the estimator's ranks, with extent->ranks_sharing_memory of them on a node. */
nw_traffic nw_estimate_traffic(const nw_estimator *estimator);

/* Local. The seconds that a block of that cost waits for a file system which moves `rate` bytes a second for
 * all nodes together. Most reads and writes are hidden behind the work. */
double nw_file_system_wait(const nw_estimator *estimator, int64_t block, const nw_block_cost *cost,
                           double rate);
