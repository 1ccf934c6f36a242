/* Notices a rank that has frozen or been cut off, for which MPI would wait for ever.
 *
 * A thread on each rank exchanges heartbeats with its two neighbours. It does nothing else, so a rank that is
 * slow, or deep in a product, a write or an MPI call, still answers. */
#pragma once

#include "cluster/cluster.h"

typedef struct nw_watch nw_watch;

/* Called once, on the watch's thread, on every rank that can still be told. `message` is NULL except on the
 * ranks that noticed. The job's own thread may be in an MPI call that will never return, so only ending the
 * process helps. */
typedef void nw_loss_handler(const char *message);

/* Collective. A loss is reported within rank 0's `timeout`, in seconds and taken as 1 if less. NULL, and
 * nothing is watched, for one rank, a timeout of 0, or, after a warning, ranks that cannot reach each other.
 */
nw_watch *nw_watch_start(nw_cluster *cluster, double timeout, nw_loss_handler *on_loss);

/* Local; the cluster may be closed already. The neighbours stop expecting this rank. Takes NULL. */
void nw_watch_end(nw_watch *watch);
