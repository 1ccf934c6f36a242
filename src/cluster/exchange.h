/* The one way in which arrays travel: every rank sends some piece straight to every other, at once. So the
 * traffic does not depend on MPI's choice of algorithm, and `plan` can foretell it. */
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
    bool continues; /* it follows another at once, so ranks need not meet first */
} nw_exchange;

/* Collective. A rank sends nothing to itself. Ranks meet first, unless it `continues`. */
void nw_cluster_exchange(nw_cluster *cluster, const nw_exchange *exchange);

/* The same in two halves, between which a rank may compute and agree, but start no other exchange. MPI moves
 * the data whenever long loops poll for a stop. `overlaps` says that there is such work. */
void nw_cluster_start_exchange(nw_cluster *cluster, const nw_exchange *exchange, bool overlaps);
void nw_cluster_finish_exchange(nw_cluster *cluster);

/* Local. The bytes that this rank has sent or received. */
int64_t nw_cluster_sent_bytes(const nw_cluster *cluster);
