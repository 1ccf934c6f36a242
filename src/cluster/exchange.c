#include <limits.h>
#include <math.h>
#include <sched.h>
#include <stdatomic.h>

#include "base/numbers.h"
#include "base/stop.h"
#include "cluster/internal.h"

/* MPI counts are int. */
enum { LARGEST_RUN = 1 << 30 };

bool nw_cluster_count_small(nw_cluster *cluster, int64_t bytes)
{
    const double steps = ceil(log2(cluster->size)), times = cluster->times > 0 ? cluster->times : 1;
    cluster->traffic.bytes += (int64_t)(2 * times * steps * (double)bytes);
    cluster->traffic.link_bytes += cluster->times * steps * (double)bytes;
    cluster->traffic.messages += cluster->times * steps;
    return cluster->times > 0;
}

void nw_cluster_meet(nw_cluster *cluster)
{
    if (nw_cluster_count_small(cluster, 0))
        return;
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
    cluster->traffic.bytes += bytes;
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

/* Of `rank`, with the link of its node. The ranks there besides the first and `rank` are taken to be alike.
 */
static nw_traffic count_node(const nw_cluster *cluster, const nw_exchange *exchange, int rank)
{
    const int first = nw_keeper_of(cluster, rank),
              end = (int)nw_min(first + cluster->ranks_on_node, cluster->size);
    const int typical = rank == end - 1 ? end - 2 : end - 1, special = rank == first ? 1 : 2;
    const int locals[] = {rank, first, typical}, weights[] = {1, special - 1, end - first - special};
    int64_t link[2] = {0}, own = 0, messages[2] = {0};
    for (int i = 0; i < 3; i++)
        for (int other = 0; weights[i] > 0 && other < cluster->size; other++)
            for (int arriving = 0; arriving < 2 && other != locals[i]; arriving++) {
                const int64_t bytes = piece_bytes(exchange->piece(
                    exchange->context, arriving ? other : locals[i], arriving ? locals[i] : other, arriving));
                link[arriving] += other < first || other >= end ? weights[i] * bytes : 0;
                own += i == 0 ? bytes : 0;
                messages[arriving] += i == 0 && bytes > 0;
            }
    return (nw_traffic){own, (double)nw_max(link[0], link[1]), (double)nw_max(messages[0], messages[1]), 0};
}

static void count(nw_cluster *cluster, const nw_exchange *exchange, bool overlaps)
{
    nw_traffic most = count_node(cluster, exchange, 0);
    const int others[] = {cluster->size - 1, exchange->busiest};
    for (int i = 0; i < (exchange->busiest ? 2 : 1); i++) {
        const nw_traffic other = count_node(cluster, exchange, others[i]);
        most.link_bytes = fmax(most.link_bytes, other.link_bytes);
        most.messages = fmax(most.messages, other.messages);
    }
    cluster->traffic.bytes += (int64_t)(cluster->times * (double)most.bytes);
    *(overlaps ? &cluster->traffic.overlapped_bytes : &cluster->traffic.link_bytes) +=
        cluster->times * most.link_bytes;
    cluster->traffic.messages += cluster->times * most.messages;
}

void nw_cluster_start_exchange(nw_cluster *cluster, const nw_exchange *exchange, bool overlaps)
{
    if (cluster->size == 1)
        return;
    /* Ranks sleep until all are here, and then spin only while data moves. */
    if (!exchange->continues)
        nw_cluster_meet(cluster);
    if (cluster->times > 0) {
        count(cluster, exchange, overlaps);
        return;
    }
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

nw_traffic nw_cluster_traffic(const nw_cluster *cluster)
{
    return cluster->traffic;
}

nw_cluster *nw_cluster_counting(int ranks, int ranks_per_node, nw_pool *pool)
{
    nw_cluster made = {.size = ranks,
                       .ranks_on_node = ranks_per_node,
                       .offsets = NW_NEW(pool, int64_t, ranks + 1),
                       .keepers = NW_NEW(pool, int, ranks),
                       .nodes = NW_NEW(pool, int, ranks),
                       .times = 1};
    if (pool->failed)
        return NULL;
    for (int rank = 0; rank < ranks; rank++)
        made.keepers[rank] = rank / ranks_per_node * ranks_per_node;
    nw_cluster_list_nodes(&made);
    return nw_pool_copy(pool, &made, sizeof made);
}

double nw_cluster_count_times(nw_cluster *cluster, double times)
{
    const double before = cluster->times;
    cluster->times = times;
    return before;
}

nw_traffic nw_cluster_take_traffic(nw_cluster *cluster)
{
    const nw_traffic traffic = cluster->traffic;
    cluster->traffic = (nw_traffic){0};
    return traffic;
}
