/* The ranks of a job. Rank 0 is the coordinator.
 *
 * Every call is collective unless marked local, and is made by the thread that opened the cluster. Sizes may
 * exceed 2 GiB. A waiting rank sleeps. A failure of MPI itself ends the job, so transfers return nothing. */
#pragma once

#include "base/exact_sum.h"

typedef struct nw_cluster nw_cluster;

/* The ranks that mpirun or srun started; without a launcher, one rank that needs no MPI. */
nw_status nw_cluster_open(nw_cluster **cluster);
/* Local. NW_BAD_INPUT if srun started several tasks without PMIx, so that each would do the whole job. */
nw_status nw_cluster_check_launch(const nw_cluster *cluster);
/* The ranks of a caller's communicator, given as MPI_Comm_c2f returns it. MPI stays the caller's. */
nw_status nw_cluster_adopt(int communicator, nw_cluster **cluster);
void nw_cluster_close(nw_cluster *cluster);

/* The ranks that name the same team, in their order. A failure or stop that `whole` is told of reaches them
 * too. The team ends with nw_cluster_rejoin, which only its own ranks call. Agrees on its status. */
nw_status nw_cluster_split(nw_cluster *whole, int team, nw_cluster **part);
void nw_cluster_rejoin(nw_cluster *part);

/* Local. This rank by itself; needs no opening or closing. */
nw_cluster *nw_cluster_alone(void);

/* Local. */
int nw_cluster_rank(const nw_cluster *cluster);
int nw_cluster_size(const nw_cluster *cluster);
int nw_cluster_ranks_on_node(const nw_cluster *cluster);
/* Local. The cores that this rank may run on, shared fairly with the ranks that may run on them too. */
int nw_cluster_fair_cores(const nw_cluster *cluster);

/* Every rank returns the gravest status of any, with its message. A rank that comes with a failure or a
 * stop makes nw_stop_requested() true on the others, so that they come soon. */
nw_status nw_cluster_agree(nw_cluster *cluster, nw_status status);

void nw_cluster_broadcast(nw_cluster *cluster, void *bytes, int64_t size, int from);

/* In place, on every rank. */
void nw_cluster_sum(nw_cluster *cluster, int64_t *values, int64_t count);
void nw_cluster_sum_exact(nw_cluster *cluster, nw_exact_sum *sums, int64_t count);
void nw_cluster_max(nw_cluster *cluster, double *values, int64_t count);

/* Between two ranks; the others may skip the call. Messages arrive in the order sent. */
void nw_cluster_move(nw_cluster *cluster, void *bytes, int64_t size, int from, int to);

/* Rank r holds bytes [offsets[r], offsets[r + 1]) of `bytes` in place. Afterwards the coordinator holds them
 * all, and with `everywhere` so does each rank. */
void nw_cluster_gather(nw_cluster *cluster, void *bytes, const int64_t *offsets, bool everywhere);

typedef struct {
    int64_t first, count;
} nw_range;

/* Local. The consecutive share of `count` items that falls to `rank`, in whole units but for the last. */
nw_range nw_cluster_share(const nw_cluster *cluster, int rank, int64_t count, int64_t unit);

/* nw_cluster_gather, where each rank holds its share of items[count]. */
void nw_cluster_gather_shares(nw_cluster *cluster, void *items, int64_t count, int64_t unit,
                              int64_t item_bytes, bool everywhere);

/* Adds float arrays in an order that does not depend on the rank count. Term t, for t in `terms` (at most one
 * a rank), is values[count] on rank t % size. Each rank adds its share (unit 1) of every term, in rising t,
 * to sum[share]. `scratch` holds count + size floats, and count is under 2^31. */
void nw_cluster_fold(nw_cluster *cluster, const float *values, int64_t count, nw_range terms, float *sum,
                     float *scratch);
