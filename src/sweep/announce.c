#include "sweep/announce.h"

#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "kernels/tier.h"

static const char *plural(int64_t count)
{
    return count == 1 ? "" : "s";
}

/* Each rank brings its fraction of a host. */
static int count_hosts(nw_cluster *cluster)
{
    const int64_t whole = 1LL << 32;
    int64_t fractions = whole / nw_cluster_ranks_on_node(cluster);
    nw_cluster_sum(cluster, &fractions, 1);
    return (int)((fractions + whole / 2) / whole);
}

/* Such as "8 threads" or "6 to 8 threads". */
static nw_short_text describe_threads(nw_cluster *cluster, int threads)
{
    double extremes[] = {-threads, threads};
    nw_cluster_max(cluster, extremes, 2);
    int least = (int)-extremes[0], most = (int)extremes[1];
    nw_short_text range;
    if (least == most)
        (void)snprintf(range.text, sizeof range.text, "%d thread%s", most, plural(most));
    else
        (void)snprintf(range.text, sizeof range.text, "%d to %d threads", least, most);
    return range;
}

typedef struct {
    int rank, threads, cores;
    char host[128];
} crowding;

/* Whether any rank has fewer cores than `threads`, and the first that does. */
static bool find_crowding(nw_cluster *cluster, int threads, crowding *first)
{
    *first = (crowding){nw_cluster_rank(cluster), threads, nw_cluster_fair_cores(cluster), ""};
    int size = nw_cluster_size(cluster);
    double from_end = threads > first->cores ? size - first->rank : 0;
    nw_cluster_max(cluster, &from_end, 1);
    if (from_end == 0)
        return false;
    (void)gethostname(first->host, sizeof first->host - 1);
    nw_cluster_broadcast(cluster, first, sizeof *first, size - (int)from_end);
    return true;
}

static void tell_of_crowding(const nw_sweep *sweep)
{
    crowding first;
    if (find_crowding(sweep->cluster, sweep->extent.threads, &first))
        nw_warn("rank %d on %s has %d threads for %d core%s; lower --threads, or see the launcher's binding "
                "options",
                first.rank, first.host, first.threads, first.cores, plural(first.cores));
    const char *variable = sweep->options->threads ? NULL : getenv("OMP_NUM_THREADS");
    if (find_crowding(sweep->cluster, variable ? (int)strtol(variable, NULL, 10) : 0, &first))
        nw_log("OMP_NUM_THREADS is %d, but rank %d on %s has %d core%s and starts no more threads than that",
               first.threads, first.rank, first.host, first.cores, plural(first.cores));
}

void nw_announce(const nw_sweep *sweep)
{
    int hosts = count_hosts(sweep->cluster), ranks = sweep->extent.ranks;
    nw_short_text threads = describe_threads(sweep->cluster, sweep->extent.threads);
    nw_log("%d host%s, %d rank%s x %s, %s kernels, %s; at most %s a rank", hosts, plural(hosts), ranks,
           plural(ranks), threads.text, nw_tier_name(nw_tier_current()), nw_gemm_description(),
           nw_bytes_text(sweep->budget.peak).text);
    tell_of_crowding(sweep);
    if (sweep->budget.scratch > 0)
        nw_log("%s of hidden states a rank spill to scratch", nw_bytes_text(sweep->budget.scratch).text);
}
