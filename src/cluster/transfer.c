/* Moving data between ranks. */
#include "base/numbers.h"
#include "cluster/internal.h"

/* MPI counts are int. Smaller pieces also bound the buffers that MPI keeps for a reduction. */
enum { PIECE_BYTES = 1 << 30, BROADCAST_BYTES = 64 << 20, REDUCE_COUNT = 1 << 19, SMALL_BYTES = 16 << 10 };

/* Returns once every rank is here. The blocking collectives have MPI's best algorithms but spin, so ranks
 * sleep here first, and then spin only while data moves. */
static void meet(nw_cluster *cluster)
{
    MPI_Request request;
    MPI_Ibarrier(cluster->communicator, &request);
    nw_cluster_wait(&request, 1);
}

void nw_cluster_broadcast(nw_cluster *cluster, void *bytes, int64_t size, int from)
{
    if (cluster->size == 1 || size == 0)
        return;
    if (size <= SMALL_BYTES) {
        MPI_Request request;
        MPI_Ibcast(bytes, (int)size, MPI_BYTE, from, cluster->communicator, &request);
        nw_cluster_wait(&request, 1);
        return;
    }
    meet(cluster);
    for (int64_t done = 0; done < size; done += BROADCAST_BYTES)
        MPI_Bcast((char *)bytes + done, (int)nw_min(BROADCAST_BYTES, size - done), MPI_BYTE, from,
                  cluster->communicator);
}

/* Both types are eight bytes wide. */
static void reduce(nw_cluster *cluster, void *values, int64_t count, MPI_Datatype type, MPI_Op operation)
{
    if (cluster->size == 1 || count == 0)
        return;
    if (count * 8 <= SMALL_BYTES) {
        MPI_Request request;
        MPI_Iallreduce(MPI_IN_PLACE, values, (int)count, type, operation, cluster->communicator, &request);
        nw_cluster_wait(&request, 1);
        return;
    }
    meet(cluster);
    for (int64_t done = 0; done < count; done += REDUCE_COUNT)
        MPI_Allreduce(MPI_IN_PLACE, (char *)values + done * 8, (int)nw_min(REDUCE_COUNT, count - done), type,
                      operation, cluster->communicator);
}

void nw_cluster_sum(nw_cluster *cluster, int64_t *values, int64_t count)
{
    reduce(cluster, values, count, MPI_INT64_T, MPI_SUM);
}

void nw_cluster_sum_exact(nw_cluster *cluster, nw_exact_sum *sums, int64_t count)
{
    reduce(cluster, sums, count * NW_EXACT_LIMBS, MPI_INT64_T, MPI_SUM);
}

void nw_cluster_max(nw_cluster *cluster, double *values, int64_t count)
{
    reduce(cluster, values, count, MPI_DOUBLE, MPI_MAX);
}

void nw_cluster_move(nw_cluster *cluster, void *bytes, int64_t size, int from, int to)
{
    if (from == to || (cluster->rank != from && cluster->rank != to))
        return;
    bool sends = cluster->rank == from;
    int other = sends ? to : from;
    if (size > SMALL_BYTES) {
        MPI_Request greetings[2];
        MPI_Isend(NULL, 0, MPI_BYTE, other, NW_TAG_MOVE, cluster->communicator, &greetings[0]);
        MPI_Irecv(NULL, 0, MPI_BYTE, other, NW_TAG_MOVE, cluster->communicator, &greetings[1]);
        nw_cluster_wait(greetings, 2);
    }
    for (int64_t done = 0; done < size; done += PIECE_BYTES) {
        int count = (int)nw_min(PIECE_BYTES, size - done);
        MPI_Request request;
        if (sends)
            MPI_Isend((char *)bytes + done, count, MPI_BYTE, to, NW_TAG_MOVE, cluster->communicator,
                      &request);
        else
            MPI_Irecv((char *)bytes + done, count, MPI_BYTE, from, NW_TAG_MOVE, cluster->communicator,
                      &request);
        if (size > SMALL_BYTES)
            MPI_Wait(&request, MPI_STATUS_IGNORE);
        else
            nw_cluster_wait(&request, 1);
    }
}

/* The part of rank's bytes that lies in [start, end), as a count and an offset from `start`. */
static void clip(const int64_t *offsets, int rank, int64_t start, int64_t end, int *count, int *displacement)
{
    int64_t first = nw_min(nw_max(offsets[rank], start), end),
            last = nw_max(nw_min(offsets[rank + 1], end), first);
    *count = (int)(last - first);
    *displacement = (int)(first - start);
}

void nw_cluster_gather(nw_cluster *cluster, void *bytes, const int64_t *offsets, bool everywhere)
{
    if (cluster->size == 1)
        return;
    int *counts = cluster->counts, *displacements = counts + cluster->size, rank = cluster->rank;
    meet(cluster);
    for (int64_t start = offsets[0]; start < offsets[cluster->size]; start += PIECE_BYTES) {
        char *piece = (char *)bytes + start;
        for (int other = 0; other < cluster->size; other++)
            clip(offsets, other, start, start + PIECE_BYTES, &counts[other], &displacements[other]);
        if (everywhere)
            MPI_Allgatherv(MPI_IN_PLACE, 0, MPI_BYTE, piece, counts, displacements, MPI_BYTE,
                           cluster->communicator);
        else
            MPI_Gatherv(rank == 0 ? MPI_IN_PLACE : piece + displacements[rank], counts[rank], MPI_BYTE, piece,
                        counts, displacements, MPI_BYTE, 0, cluster->communicator);
    }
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

nw_range nw_cluster_share(const nw_cluster *cluster, int rank, int64_t count, int64_t unit)
{
    int64_t units = nw_ceil_div(count, unit);
    int64_t first = nw_min(units * rank / cluster->size * unit, count);
    return (nw_range){first, nw_min(units * (rank + 1) / cluster->size * unit, count) - first};
}

/* Sends each rank its share of our term, and receives our share of each other term into its row of scratch.
 */
static void exchange_shares(nw_cluster *cluster, const float *values, int64_t count, nw_range terms,
                            float *scratch)
{
    int posted = 0;
    int64_t own = nw_cluster_share(cluster, cluster->rank, count, 1).count;
    meet(cluster);
    for (int64_t term = 0; term < terms.count; term++) {
        int holder = (int)((terms.first + term) % cluster->size);
        if (holder != cluster->rank) {
            MPI_Irecv(scratch + term * own, (int)own, MPI_FLOAT, holder, NW_TAG_PIECES, cluster->communicator,
                      &cluster->requests[posted++]);
            continue;
        }
        for (int step = 1; step < cluster->size; step++) {
            int to = (holder + step) % cluster->size;
            nw_range share = nw_cluster_share(cluster, to, count, 1);
            MPI_Isend(values + share.first, (int)share.count, MPI_FLOAT, to, NW_TAG_PIECES,
                      cluster->communicator, &cluster->requests[posted++]);
        }
    }
    MPI_Waitall(posted, cluster->requests, MPI_STATUSES_IGNORE);
}

void nw_cluster_fold(nw_cluster *cluster, const float *values, int64_t count, nw_range terms, float *sum,
                     float *scratch)
{
    enum { SPAN = 4096 };
    if (cluster->size > 1)
        exchange_shares(cluster, values, count, terms, scratch);
    nw_range own = nw_cluster_share(cluster, cluster->rank, count, 1);
#pragma omp parallel for if (own.count > 16 * SPAN)
    for (int64_t start = 0; start < own.count; start += SPAN)
        for (int64_t term = 0; term < terms.count; term++) {
            bool is_ours = (terms.first + term) % cluster->size == cluster->rank;
            const float *addend = is_ours ? values + own.first : scratch + term * own.count;
            for (int64_t i = start, end = nw_min(start + SPAN, own.count); i < end; i++)
                sum[i] += addend[i];
        }
}
