/* Broadcasts, gathers and sums, each made of exchanges. */
#include <math.h>

#include "base/numbers.h"
#include "cluster/internal.h"

static nw_range share_of(int64_t count, int64_t unit, int part, int parts)
{
    int64_t units = nw_ceil_div(count, unit);
    int64_t first = nw_min(units * part / parts * unit, count);
    return (nw_range){first, nw_min(units * (part + 1) / parts * unit, count) - first};
}

nw_range nw_cluster_share(const nw_cluster *cluster, int rank, int64_t count, int64_t unit)
{
    return share_of(count, unit, rank, cluster->size);
}

static nw_piece stretch(int64_t offset, int64_t size)
{
    return (nw_piece){offset, size, 1, size};
}

/* A broadcast goes in slices. The root hands out one slice, while those that it reaches pass their parts of
 * the slice before to each other. So no link carries much more than the array, in either direction. */
typedef struct {
    const nw_cluster *cluster;
    bool by_nodes;
    int root, receivers;
    nw_range dealt, passed;
} relay;

/* Its place among the receivers, or -1. */
static int receiver_of(const relay *step, int rank)
{
    const nw_cluster *cluster = step->cluster;
    if (!step->by_nodes)
        return rank == step->root ? -1 : rank - (rank > step->root);
    const int home = cluster->keepers[step->root];
    if (cluster->keepers[rank] != rank || rank == home)
        return -1;
    int node = 0;
    for (int count = cluster->node_count; count > 1; count -= count / 2)
        node += cluster->nodes[node + count / 2] <= rank ? count / 2 : 0;
    return node - (rank > home);
}

static nw_piece relay_piece(const void *context, int from, int to, __attribute__((unused)) bool arriving)
{
    const relay *step = context;
    const int receiver = receiver_of(step, to),
              part = from == step->root ? receiver : receiver_of(step, from);
    if (receiver < 0 || part < 0)
        return (nw_piece){0};
    const nw_range slice = from == step->root ? step->dealt : step->passed;
    const nw_range bytes = share_of(slice.count, 64, part, step->receivers);
    return stretch(slice.first + bytes.first, bytes.count);
}

static void relay_all(nw_cluster *cluster, void *bytes, int64_t size, int from, bool by_nodes)
{
    enum { BYTES_IN_A_MESSAGES_TIME = 5000, MOST_SLICES = 32 };
    relay step = {cluster, by_nodes, from, (by_nodes ? cluster->node_count : cluster->size) - 1, {0}, {0}};
    if (step.receivers == 0)
        return;
    const bool passes_on = step.receivers > 1;
    /* Each slice costs a message to every receiver, and the one slice's time that is not overlapped shrinks.
     */
    const double best = sqrt((double)size / BYTES_IN_A_MESSAGES_TIME / step.receivers);
    const int slices = passes_on ? (int)fmin(fmax(round(best), 1), MOST_SLICES) : 1;
    for (int slice = 0; slice < slices + passes_on; slice++) {
        step.passed = step.dealt;
        step.dealt = slice < slices ? share_of(size, 64, slice, slices) : (nw_range){0};
        nw_cluster_exchange(cluster, &(nw_exchange){bytes, bytes, relay_piece, &step, slice > 0});
    }
}

void nw_cluster_broadcast(nw_cluster *cluster, void *bytes, int64_t size, int from)
{
    if (cluster->size == 1 || size == 0)
        return;
    if (size > NW_SMALL_BYTES) {
        relay_all(cluster, bytes, size, from, false);
    } else {
        nw_cluster_count_small(cluster, size);
        MPI_Request request;
        MPI_Ibcast(bytes, (int)size, MPI_BYTE, from, cluster->communicator, &request);
        nw_cluster_wait(&request, 1);
    }
}

static bool shares_memory(const nw_cluster *cluster)
{
    return cluster->keepers && cluster->node_count < cluster->size;
}

typedef struct {
    const nw_cluster *cluster;
    nw_piece all;
    int root; /* on its node, it has the bytes in place of the keeper */
} handing;

static nw_piece handed_piece(const void *context, int from, int to, __attribute__((unused)) bool arriving)
{
    const handing *work = context;
    const int *nodes = work->cluster->keepers, *domains = work->cluster->domain_keepers;
    const int holder = nodes[to] == nodes[work->root] ? work->root : nodes[to];
    return from == holder && domains[to] == to && domains[holder] != to ? work->all : (nw_piece){0};
}

/* Ends a transfer to every node. Its other domains copy from the first, so its link carries the bytes once.
 */
static void hand_to_domains(nw_cluster *cluster, void *bytes, nw_piece all, int root)
{
    if (cluster->shares_by_domain)
        nw_cluster_exchange(
            cluster, &(nw_exchange){bytes, bytes, handed_piece, &(handing){cluster, all, root}, false});
    nw_cluster_meet(cluster);
}

void nw_cluster_publish(nw_cluster *cluster, void *bytes, int64_t size, int from)
{
    if (!shares_memory(cluster) || size == 0) {
        nw_cluster_broadcast(cluster, bytes, size, from);
        return;
    }
    relay_all(cluster, bytes, size, from, true);
    hand_to_domains(cluster, bytes, stretch(0, size), from);
}

typedef struct {
    const nw_cluster *cluster;
    nw_audience audience;
    const int64_t *offsets; /* NULL for the grid */
    nw_grid_cut cut;
} gathering;

static nw_piece gathered_piece(const void *context, int from, int to, __attribute__((unused)) bool arriving)
{
    const gathering *work = context;
    const nw_cluster *cluster = work->cluster;
    const nw_grid_cut *cut = &work->cut;
    if (work->audience == NW_TO_COORDINATOR && to != 0)
        return (nw_piece){0};
    if (work->audience == NW_TO_EVERY_NODE &&
        (nw_keeper_of(cluster, to) != to || nw_copy_keeper_of(cluster, from) == to))
        return (nw_piece){0};
    if (work->offsets)
        return stretch(work->offsets[from], work->offsets[from + 1] - work->offsets[from]);
    const nw_range share = nw_cluster_share(cluster, from, cut->by_columns ? cut->columns : cut->rows, 1);
    if (cut->by_columns)
        return (nw_piece){share.first * cut->cell_bytes, share.count * cut->cell_bytes, cut->rows,
                          cut->row_stride};
    return (nw_piece){share.first * cut->row_stride, cut->columns * cut->cell_bytes, share.count,
                      cut->row_stride};
}

void nw_cluster_gather(nw_cluster *cluster, void *bytes, const int64_t *offsets, bool everywhere)
{
    const gathering work = {cluster, everywhere ? NW_TO_EVERY_RANK : NW_TO_COORDINATOR, offsets, {0}};
    nw_cluster_exchange(cluster, &(nw_exchange){bytes, bytes, gathered_piece, &work, false});
}

void nw_cluster_gather_grid(nw_cluster *cluster, void *grid, nw_grid_cut cut, nw_audience audience)
{
    const gathering work = {cluster, audience, NULL, cut};
    nw_cluster_exchange(cluster, &(nw_exchange){grid, grid, gathered_piece, &work, false});
    if (audience == NW_TO_EVERY_NODE && shares_memory(cluster))
        hand_to_domains(cluster, grid, (nw_piece){0, cut.columns * cut.cell_bytes, cut.rows, cut.row_stride},
                        0);
}

void nw_cluster_gather_shares(nw_cluster *cluster, void *items, int64_t count, int64_t unit,
                              int64_t item_bytes, bool everywhere)
{
    if (cluster->size == 1)
        return;
    for (int rank = 0; rank < cluster->size; rank++)
        cluster->offsets[rank] = nw_cluster_share(cluster, rank, count, unit).first * item_bytes;
    cluster->offsets[cluster->size] = count * item_bytes;
    nw_cluster_gather(cluster, items, cluster->offsets, everywhere);
}

/* Each rank takes in `most` words of its share from every other, from the `done`-th on. */
typedef struct {
    const nw_cluster *cluster;
    int64_t count, unit, done, most;
} reducing;

static nw_range reduced_words(const reducing *work, int rank)
{
    const nw_range share = nw_cluster_share(work->cluster, rank, work->count, work->unit);
    return (nw_range){share.first + work->done, nw_max(nw_min(work->most, share.count - work->done), 0)};
}

static nw_piece reduced_piece(const void *context, int from, int to, bool arriving)
{
    const reducing *work = context;
    const nw_range words = reduced_words(work, to);
    return stretch(8 * (arriving ? from * words.count : words.first), 8 * words.count);
}

/* Sums of int64_t, or the largest of doubles. */
static void reduce_share(nw_cluster *cluster, void *values, int64_t count, int64_t unit, bool sums)
{
    reducing work = {cluster, count, unit, 0, nw_max(NW_REDUCE_BYTES / 8 / cluster->size, 1)};
    const int64_t largest = nw_ceil_div(nw_ceil_div(count, unit), cluster->size) * unit;
    for (; work.done < largest && cluster->size > 1; work.done += work.most) {
        nw_cluster_exchange(cluster, &(nw_exchange){values, cluster->terms, reduced_piece, &work, false});
        const nw_range own = reduced_words(&work, cluster->rank);
        for (int from = 0; from < cluster->size; from++) {
            const int64_t start = from * own.count - own.first,
                          end = from == cluster->rank ? 0 : own.first + own.count;
            for (int64_t i = own.first; sums && i < end; i++)
                ((uint64_t *)values)[i] += ((const uint64_t *)cluster->terms)[start + i];
            for (int64_t i = own.first; !sums && i < end; i++)
                ((double *)values)[i] =
                    fmax(((double *)values)[i], ((const double *)cluster->terms)[start + i]);
        }
    }
}

static void reduce(nw_cluster *cluster, void *values, int64_t count, bool sums)
{
    if (cluster->size == 1 || count == 0)
        return;
    if (count * 8 > NW_SMALL_BYTES) {
        reduce_share(cluster, values, count, 1, sums);
        nw_cluster_gather_shares(cluster, values, count, 1, 8, true);
    } else {
        nw_cluster_count_small(cluster, count * 8);
        MPI_Request request;
        MPI_Iallreduce(MPI_IN_PLACE, values, (int)count, sums ? MPI_INT64_T : MPI_DOUBLE,
                       sums ? MPI_SUM : MPI_MAX, cluster->communicator, &request);
        nw_cluster_wait(&request, 1);
    }
}

void nw_cluster_sum(nw_cluster *cluster, int64_t *values, int64_t count)
{
    reduce(cluster, values, count, true);
}

void nw_cluster_sum_share(nw_cluster *cluster, int64_t *values, int64_t count, int64_t unit)
{
    reduce_share(cluster, values, count, unit, true);
}

void nw_cluster_sum_exact(nw_cluster *cluster, nw_exact_sum *sums, int64_t count)
{
    reduce(cluster, sums, count * NW_EXACT_LIMBS, true);
}

void nw_cluster_merge(nw_cluster *cluster, void *bytes, int64_t size)
{
    reduce(cluster, bytes, nw_ceil_div(size, 8), true);
}

void nw_cluster_max(nw_cluster *cluster, double *values, int64_t count)
{
    reduce(cluster, values, count, false);
}

void nw_cluster_move(nw_cluster *cluster, void *bytes, int64_t size, int from, int to)
{
    enum { LARGEST_MESSAGE = 1 << 30 }; /* MPI counts are int */
    if (from == to || (cluster->rank != from && cluster->rank != to))
        return;
    cluster->sent_bytes += size;
    bool sends = cluster->rank == from;
    int other = sends ? to : from;
    if (size > NW_SMALL_BYTES) {
        MPI_Request greetings[2];
        MPI_Isend(NULL, 0, MPI_BYTE, other, NW_TAG_MOVE, cluster->communicator, &greetings[0]);
        MPI_Irecv(NULL, 0, MPI_BYTE, other, NW_TAG_MOVE, cluster->communicator, &greetings[1]);
        nw_cluster_wait(greetings, 2);
    }
    for (int64_t done = 0; done < size; done += LARGEST_MESSAGE) {
        int count = (int)nw_min(LARGEST_MESSAGE, size - done);
        MPI_Request request;
        if (sends)
            MPI_Isend((char *)bytes + done, count, MPI_BYTE, to, NW_TAG_MOVE, cluster->communicator,
                      &request);
        else
            MPI_Irecv((char *)bytes + done, count, MPI_BYTE, from, NW_TAG_MOVE, cluster->communicator,
                      &request);
        if (size > NW_SMALL_BYTES)
            MPI_Wait(&request, MPI_STATUS_IGNORE);
        else
            nw_cluster_wait(&request, 1);
    }
}
