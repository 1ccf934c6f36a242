#include <math.h>
#include <sched.h>
#include <stdatomic.h>

#include "base/numbers.h"
#include "base/stop.h"
#include "cluster/internal.h"

/* MPI counts are int, and Open MPI's verbs and PSM2 transports refuse a message of 2 GiB of any type. */
enum { LARGEST_MESSAGE = 1 << 30 };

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

/* The type of `size` bytes of a piece from its byte `first` on: the end of a run, whole runs, and the start
 * of another. The two sides of a message may have runs of different sizes, so it can end anywhere. */
static MPI_Datatype type_of(nw_piece piece, int64_t first, int64_t size)
{
    const int64_t head = nw_min((piece.size - first % piece.size) % piece.size, size);
    const int64_t first_whole = nw_ceil_div(first, piece.size), whole = (size - head) / piece.size;
    MPI_Datatype parts[] = {MPI_BYTE, MPI_BYTE, MPI_BYTE}, type;
    MPI_Type_create_hvector((int)whole, whole ? (int)piece.size : 0, (MPI_Aint)piece.stride, MPI_BYTE,
                            &parts[1]);
    const int counts[] = {(int)head, 1, (int)((size - head) % piece.size)};
    const MPI_Aint places[] = {first / piece.size * piece.stride + first % piece.size,
                               first_whole * piece.stride, (first_whole + whole) * piece.stride};
    MPI_Type_create_struct(3, counts, places, parts, &type);
    MPI_Type_commit(&type);
    MPI_Type_free(&parts[1]);
    return type;
}

static void post_message(nw_cluster *cluster, int index)
{
    nw_passage *passage = &cluster->passages[index];
    const nw_piece piece = passage->piece;
    const int64_t first = passage->posted_bytes, size = nw_min(piece_bytes(piece) - first, LARGEST_MESSAGE);
    const bool is_plain = piece.runs == 1 || piece.stride == piece.size;
    MPI_Datatype type = is_plain ? MPI_BYTE : type_of(piece, first, size);
    char *start = passage->base + piece.offset + (is_plain ? first : 0);
    const int count = is_plain ? (int)size : 1;
    MPI_Request *request = &cluster->requests[index];
    if (passage->arriving)
        MPI_Irecv(start, count, type, passage->other, NW_TAG_PIECES, cluster->communicator, request);
    else
        MPI_Isend(start, count, type, passage->other, NW_TAG_PIECES, cluster->communicator, request);
    if (!is_plain)
        MPI_Type_free(&type);
    passage->posted_bytes += size;
}

static void post(nw_cluster *cluster, const nw_exchange *exchange, int other, bool arriving)
{
    nw_piece piece = exchange->piece(exchange->context, arriving ? other : cluster->rank,
                                     arriving ? cluster->rank : other, arriving);
    const int64_t bytes = piece_bytes(piece);
    if (bytes == 0)
        return;
    cluster->sent_bytes += bytes;
    cluster->passages[cluster->posted] =
        (nw_passage){.base = arriving ? exchange->destination : (void *)exchange->source,
                     .piece = piece,
                     .other = other,
                     .arriving = arriving};
    post_message(cluster, cluster->posted++);
}

/* Once all messages are through. False if no piece has any more. */
static bool post_next_messages(nw_cluster *cluster)
{
    bool posted = false;
    for (int index = 0; index < cluster->posted; index++) {
        const nw_passage *passage = &cluster->passages[index];
        if (passage->posted_bytes < piece_bytes(passage->piece)) {
            post_message(cluster, index);
            posted = true;
        }
    }
    return posted;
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
            done = !post_next_messages(cluster);
        else
            sched_yield();
    }
    cluster->posted = 0;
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
