#include <limits.h>
#include <math.h>
#include <sched.h>
#include <stdatomic.h>

#include "base/numbers.h"
#include "base/stop.h"
#include "cluster/internal.h"

/* MPI counts are int. */
enum { LARGEST_RUN = 1 << 30 };

void nw_cluster_count_small(nw_cluster *cluster, int64_t bytes)
{
    cluster->sent_bytes += 2 * (int64_t)ceil(log2(cluster->size)) * bytes;
}

void nw_cluster_meet(nw_cluster *cluster)
{
    MPI_Request request;
    atomic_thread_fence(memory_order_seq_cst);
    MPI_Ibarrier(cluster->communicator, &request);
    nw_cluster_wait(&request, 1);
    atomic_thread_fence(memory_order_seq_cst);
}

static int64_t piece_bytes(nw_piece piece)
{
    return piece.size * piece.runs;
}

/* A type for one message, which may exceed 2 GiB. */
static MPI_Datatype type_of(nw_piece piece)
{
    MPI_Datatype large, parts[] = {MPI_BYTE, MPI_BYTE}, run, whole;
    MPI_Type_contiguous(LARGEST_RUN, MPI_BYTE, &large);
    parts[0] = large;
    const int counts[] = {(int)(piece.size / LARGEST_RUN), (int)(piece.size % LARGEST_RUN)};
    const MPI_Aint places[] = {0, (MPI_Aint)counts[0] * LARGEST_RUN};
    MPI_Type_create_struct(2, counts, places, parts, &run);
    MPI_Type_create_hvector((int)piece.runs, 1, (MPI_Aint)piece.stride, run, &whole);
    MPI_Type_commit(&whole);
    MPI_Type_free(&run);
    MPI_Type_free(&large);
    return whole;
}

static void post(nw_cluster *cluster, const nw_exchange *exchange, int other, bool arriving)
{
    nw_piece piece = exchange->piece(exchange->context, arriving ? other : cluster->rank,
                                     arriving ? cluster->rank : other, arriving);
    const int64_t bytes = piece_bytes(piece);
    if (bytes == 0)
        return;
    cluster->sent_bytes += bytes;
    const bool is_plain = bytes <= INT_MAX && (piece.runs == 1 || piece.stride == piece.size);
    MPI_Datatype type = is_plain ? MPI_BYTE : type_of(piece);
    const int count = is_plain ? (int)bytes : 1;
    MPI_Request *request = &cluster->requests[cluster->posted++];
    if (arriving)
        MPI_Irecv((char *)exchange->destination + piece.offset, count, type, other, NW_TAG_PIECES,
                  cluster->communicator, request);
    else
        MPI_Isend((const char *)exchange->source + piece.offset, count, type, other, NW_TAG_PIECES,
                  cluster->communicator, request);
    if (!is_plain)
        MPI_Type_free(&type);
}

void nw_cluster_start_exchange(nw_cluster *cluster, const nw_exchange *exchange, bool overlaps)
{
    if (cluster->size == 1)
        return;
    /* Ranks sleep until all are here, and then spin only while data moves. */
    if (!exchange->continues)
        nw_cluster_meet(cluster);
    for (int step = 1; step < cluster->size; step++)
        post(cluster, exchange, (cluster->rank + cluster->size - step) % cluster->size, true);
    for (int step = 1; step < cluster->size; step++)
        post(cluster, exchange, (cluster->rank + step) % cluster->size, false);
    nw_stop_poll_eagerly(overlaps);
}

void nw_cluster_finish_exchange(nw_cluster *cluster)
{
    for (int done = cluster->posted == 0; !done;) {
        MPI_Testall(cluster->posted, cluster->requests, &done, MPI_STATUSES_IGNORE);
        if (done)
            cluster->posted = 0;
        else
            sched_yield();
    }
    nw_stop_poll_eagerly(false);
}

void nw_cluster_exchange(nw_cluster *cluster, const nw_exchange *exchange)
{
    nw_cluster_start_exchange(cluster, exchange, false);
    nw_cluster_finish_exchange(cluster);
}

int64_t nw_cluster_sent_bytes(const nw_cluster *cluster)
{
    return cluster->sent_bytes;
}
