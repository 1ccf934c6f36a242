/* Datagrams between each rank and its two neighbours, apart from MPI, so that any one thread may use them.
 * They may be lost. Only those that carry the job's random token are delivered. */
#pragma once

#include "cluster/cluster.h"

typedef struct nw_ring nw_ring;

/* With two ranks, both sides lead to the same one. */
typedef enum { NW_RING_BEFORE, NW_RING_AFTER, NW_RING_SIDES } nw_ring_side;

/* Collective, and agrees on its status. Needs two ranks or more. The ring may outlive the cluster; all
 * the other calls are local. */
nw_status nw_ring_open(nw_cluster *cluster, nw_ring **ring);
void nw_ring_close(nw_ring *ring);

/* As "rank 3 on node17". The ring owns the text. */
const char *nw_ring_own_name(const nw_ring *ring);
const char *nw_ring_neighbour_name(const nw_ring *ring, nw_ring_side side);

/* Tells both neighbours, at every address that they have. Never blocks. */
void nw_ring_send(const nw_ring *ring, int32_t word);

/* Waits for a datagram, for `seconds` at most. False if none of the job's came. */
bool nw_ring_receive(const nw_ring *ring, double seconds, nw_ring_side *from, int32_t *word);

/* Cuts short another thread's nw_ring_receive. */
void nw_ring_wake(const nw_ring *ring);
