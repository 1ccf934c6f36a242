/* Run on two ranks by tests/system/running/test_ranks.py: transfers that are too large for an int to count.
 */
#include <stdio.h>
#include <string.h>

#include "base/memory.h"
#include "cluster/exchange.h"

static const int64_t words = ((1LL << 31) + (3 << 20)) / 8;

static void fill(int64_t *values, int64_t first, int64_t end, int64_t mark)
{
    for (int64_t i = first; i < end; i++)
        values[i] = i + mark;
}

static nw_status expect(nw_cluster *cluster, const int64_t *values, int64_t mark, const char *what)
{
    int64_t wrong = 0;
    for (int64_t i = 0; i < words; i++)
        wrong += values[i] != i + mark;
    return nw_cluster_agree(cluster,
                            wrong ? nw_fail(NW_FAILED, "%s: %lld wrong", what, (long long)wrong) : NW_OK);
}

enum { RUN_WORDS = 999, STRIDE_WORDS = 1000 };

/* Runs with gaps between them arrive as one, and a message ends in the middle of a run. */
static nw_piece strided_piece(const void *context, int from, int to, bool arriving)
{
    (void)context, (void)to;
    const int64_t runs = from == 0 ? words / STRIDE_WORDS : 0, run = RUN_WORDS * (int64_t)8;
    return arriving ? (nw_piece){0, runs * run, 1, 0} : (nw_piece){0, run, runs, STRIDE_WORDS * (int64_t)8};
}

static nw_status send_strided(nw_cluster *cluster, int64_t *values, int64_t mark)
{
    nw_cluster_exchange(cluster,
                        &(nw_exchange){.source = values, .destination = values, .piece = strided_piece});
    int64_t wrong = 0;
    for (int64_t i = 0; nw_cluster_rank(cluster) == 1 && i < words / STRIDE_WORDS * RUN_WORDS; i++)
        wrong += values[i] != i / RUN_WORDS * STRIDE_WORDS + i % RUN_WORDS + mark;
    return nw_cluster_agree(cluster,
                            wrong ? nw_fail(NW_FAILED, "runs: %lld wrong", (long long)wrong) : NW_OK);
}

static nw_status run(nw_cluster *cluster, int64_t *values)
{
    int rank = nw_cluster_rank(cluster);
    NW_TRY(nw_cluster_agree(
        cluster, values && nw_cluster_size(cluster) == 2 ? NW_OK : nw_fail(NW_FAILED, "no start")));
    fill(values, 0, rank == 0 ? words : 0, 1);
    nw_cluster_broadcast(cluster, values, words * 8, 0);
    NW_TRY(expect(cluster, values, 1, "broadcast"));
    fill(values, 0, rank == 1 ? words : 0, 2);
    nw_cluster_move(cluster, values, words * 8, 1, 0);
    NW_TRY(expect(cluster, values, 2, "move"));
    const int64_t offsets[] = {0, 1 << 20, words * 8};
    fill(values, offsets[rank] / 8, offsets[rank + 1] / 8, 3);
    nw_cluster_gather(cluster, values, offsets, true);
    NW_TRY(expect(cluster, values, 3, "gather"));
    return send_strided(cluster, values, 3);
}

int main(void)
{
    nw_cluster *cluster = NULL;
    int64_t *values = nw_alloc(words, sizeof *values);
    nw_status status = nw_cluster_open(&cluster);
    if (status == NW_OK)
        status = run(cluster, values);
    (void)puts(status == NW_OK ? "whole" : nw_message());
    nw_cluster_close(cluster);
    nw_free(values);
    return (int)status;
}
