/* The ranks of a job. Rank 0 is the coordinator.
 *
 * Every call is collective unless marked local, and is made by the thread that opened the cluster. Sizes may
 * exceed 2 GiB. A waiting rank sleeps. A failure of MPI itself ends the job, so transfers return nothing. */
#pragma once

#include "base/exact_sum.h"
#include "base/memory.h"
#include "base/numbers.h"

typedef struct nw_cluster nw_cluster;

/* The ranks that mpirun or srun started; without a launcher, one rank that needs no MPI. */
nw_status nw_cluster_open(nw_cluster **cluster);
/* Local. NW_BAD_INPUT if srun started several tasks without PMIx, so that each would do the whole job. */
nw_status nw_cluster_check_launch(const nw_cluster *cluster);
/* The ranks of a caller's communicator, given as MPI_Comm_c2f returns it. MPI stays the caller's. */
nw_status nw_cluster_adopt(int communicator, nw_cluster **cluster);
void nw_cluster_close(nw_cluster *cluster);

/* The ranks that name the same team, in the order of their `place`. A failure or stop that `whole` is told of
 * reaches them too. The team ends with nw_cluster_rejoin, which only its own ranks call. Agrees on its
 * status. */
nw_status nw_cluster_split(nw_cluster *whole, int team, int place, nw_cluster **part);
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
/* Sums only this rank's share of values[count], in whole units, and leaves the rest undefined. */
void nw_cluster_sum_share(nw_cluster *cluster, int64_t *values, int64_t count, int64_t unit);
/* Each byte is zero on all ranks but one, and every rank gets that one's. Rounds `size` up to 8 bytes. */
void nw_cluster_merge(nw_cluster *cluster, void *bytes, int64_t size);
void nw_cluster_max(nw_cluster *cluster, double *values, int64_t count);

/* Between two ranks; the others may skip the call. Messages arrive in the order sent. */
void nw_cluster_move(nw_cluster *cluster, void *bytes, int64_t size, int from, int to);

/* Rank r holds bytes [offsets[r], offsets[r + 1]) of `bytes` in place. Afterwards the coordinator holds them
 * all, and with `everywhere` so does each rank. */
void nw_cluster_gather(nw_cluster *cluster, void *bytes, const int64_t *offsets, bool everywhere);

/* Local. The consecutive share of `count` items that falls to `rank`, in whole units but for the last. */
nw_range nw_cluster_share(const nw_cluster *cluster, int rank, int64_t count, int64_t unit);

/* nw_cluster_gather, where each rank holds its share of items[count]. */
void nw_cluster_gather_shares(nw_cluster *cluster, void *items, int64_t count, int64_t unit,
                              int64_t item_bytes, bool everywhere);

/* An array of rows, of which each rank holds its share of the rows, or else of the columns. */
typedef struct {
    int64_t rows, columns;
    int64_t cell_bytes, row_stride; /* in bytes */
    bool by_columns;
} nw_grid_cut;

typedef enum { NW_TO_COORDINATOR, NW_TO_EVERY_RANK, NW_TO_EVERY_NODE /* in its shared memory */ } nw_audience;

void nw_cluster_gather_grid(nw_cluster *cluster, void *grid, nw_grid_cut cut, nw_audience audience);

/* Memory that the ranks of a node hold once between them. Where the system does not allow that, each rank
 * counts as a node of its own. */

/* Local. How many ranks share this one's memory, itself included; and the fewest that can share any rank's.
 */
int nw_cluster_ranks_sharing_memory(const nw_cluster *cluster);
int nw_cluster_fewest_sharing_memory(const nw_cluster *cluster);

/* Local. The fewest that would share it if each NUMA domain held a copy of its own, or 0 if that would change
 * nothing or has been refused. */
int nw_cluster_fewest_in_domain(const nw_cluster *cluster);
/* While no shared memory is in use. Each domain gets its own copy from now on if all ranks have room for
 * that. One refusal is final, since the budget that it came from may still count. */
bool nw_cluster_share_by_domain(nw_cluster *cluster, bool has_room);

/* Like nw_alloc. Each rank frees it when it likes. It may fail on some ranks only. */
void *nw_cluster_alloc_shared(nw_cluster *cluster, int64_t size);
/* Local. An empty pool, whose nw_pool_alloc_shared calls that. */
nw_pool nw_cluster_sharing_pool(nw_cluster *cluster);

/* nw_cluster_broadcast, for shared memory: each node receives the bytes once. */
void nw_cluster_publish(nw_cluster *cluster, void *bytes, int64_t size, int from);
