/* The one way in which arrays travel: every rank sends some piece straight to every other, at once. So the
 * traffic does not depend on MPI's choice of algorithm, and `plan` can count it by making the job's own calls
 * on a cluster that sends nothing. */
#pragma once

#include "cluster/cluster.h"

/* `runs` stretches of `size` bytes, `stride` apart, from `offset` on. Zeroed for nothing. */
typedef struct {
    int64_t offset, size, runs, stride;
} nw_piece;

typedef struct {
    const void *source;
    void *destination;
    /* What `from` sends to `to`: where it lies in the source or, if `arriving`, in the destination. */
    nw_piece (*piece)(const void *context, int from, int to, bool arriving);
    const void *context;
    int busiest;    /* a rank that may move more than the first and the last do */
    bool continues; /* it follows another at once, so ranks need not meet first */
} nw_exchange;

/* Collective. A rank sends nothing to itself. Ranks meet first, unless it `continues`. */
void nw_cluster_exchange(nw_cluster *cluster, const nw_exchange *exchange);

/* The same in two halves, between which a rank may compute and agree, but start no other exchange. MPI moves
 * the data whenever long loops poll for a stop. `overlaps` says that there is such work, for the count. */
void nw_cluster_start_exchange(nw_cluster *cluster, const nw_exchange *exchange, bool overlaps);
void nw_cluster_finish_exchange(nw_cluster *cluster);

typedef struct {
    int64_t bytes; /* that the coordinator has sent or received */
    /* Only where nothing is sent. Summed over the transfers, each by its busiest node: the bytes that its
     * link carries in the busier direction, and the messages that one of its ranks waits for. */
    double link_bytes, messages;
    double overlapped_bytes; /* like link_bytes, but while the ranks compute */
} nw_traffic;

/* Local. */
nw_traffic nw_cluster_traffic(const nw_cluster *cluster);

/* Local. The coordinator of `ranks` that do not exist, in nodes of consecutive ranks. Its transfers only
 * count, and touch no memory, so arrays may be NULL. It lives in `pool`. */
nw_cluster *nw_cluster_counting(int ranks, int ranks_per_node, nw_pool *pool);

/* Local, on such a cluster. Each transfer from now on counts so many times. Returns the last such number. */
double nw_cluster_count_times(nw_cluster *cluster, double times);
/* Local, on such a cluster. Returns the traffic, and starts again from none. */
nw_traffic nw_cluster_take_traffic(nw_cluster *cluster);
