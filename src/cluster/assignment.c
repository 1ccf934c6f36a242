#include "cluster/assignment.h"

#include "base/numbers.h"
#include "cluster/internal.h"

nw_assignment nw_next_assignment(int ranks, int64_t first, int64_t end, int64_t most_members)
{
    const int64_t left = end - first;
    if (left >= ranks)
        return (nw_assignment){{first, ranks}, false};
    /* Larger teams for fewer items, and another assignment for the rest, unless three quarters are busy as it
     * is.
     */
    const int64_t members = ranks / left;
    const bool takes_all = 4 * left * members >= 3 * (int64_t)ranks || members >= most_members;
    const int64_t count = takes_all ? left : ranks / (members + 1);
    return (nw_assignment){{first, count}, ranks / count > 1 && most_members > 1};
}

static int members_of(int ranks, nw_assignment assignment, int64_t item)
{
    return assignment.in_teams
               ? (int)nw_ceil_div(ranks - (item - assignment.items.first), assignment.items.count)
               : 1;
}

nw_role nw_role_of(int ranks, nw_assignment assignment, int rank)
{
    const int64_t place = (rank + ranks - assignment.items.first % ranks) % ranks;
    if (place >= assignment.items.count && !assignment.in_teams)
        return (nw_role){-1, 0, 1};
    const int64_t item = assignment.items.first + place % assignment.items.count;
    return (nw_role){item, (int)(place / assignment.items.count), members_of(ranks, assignment, item)};
}

/* A member makes the shares of a run of ranks. */
static nw_range served_ranks(const nw_cluster *cluster, const nw_fold *fold, nw_role role)
{
    if (role.item < fold->first)
        return (nw_range){0};
    const int64_t first = (int64_t)role.member * cluster->size / role.members;
    return (nw_range){first, (int64_t)(role.member + 1) * cluster->size / role.members - first};
}

static nw_range columns_of(const nw_cluster *cluster, const nw_fold *fold, nw_range ranks)
{
    const int64_t first = nw_cluster_share(cluster, (int)ranks.first, fold->columns, 1).first;
    const int64_t end = nw_cluster_share(cluster, (int)(ranks.first + ranks.count), fold->columns, 1).first;
    return (nw_range){first, end - first};
}

nw_range nw_fold_columns(const nw_cluster *cluster, const nw_fold *fold)
{
    const nw_role role = nw_role_of(cluster->size, fold->assignment, cluster->rank);
    return columns_of(cluster, fold, served_ranks(cluster, fold, role));
}

typedef struct {
    const nw_cluster *cluster;
    const nw_fold *fold;
} folding;

/* The scratch has a place for each item of the assignment. */
static nw_piece folded_piece(const void *context, int from, int to, bool arriving)
{
    const nw_cluster *cluster = ((const folding *)context)->cluster;
    const nw_fold *fold = ((const folding *)context)->fold;
    const nw_role role = nw_role_of(cluster->size, fold->assignment, from);
    const nw_range served = served_ranks(cluster, fold, role);
    if (to < served.first || to >= served.first + served.count)
        return (nw_piece){0};
    const nw_range share = nw_cluster_share(cluster, to, fold->columns, 1),
                   made = columns_of(cluster, fold, served);
    const int64_t size = 4 * share.count;
    if (arriving)
        return (nw_piece){(role.item - fold->assignment.items.first) * fold->rows * size, size, fold->rows,
                          size};
    return (nw_piece){4 * (share.first - made.first), size, fold->rows, 4 * made.count};
}

void nw_cluster_start_fold(nw_cluster *cluster, const nw_fold *fold, const float *made, float *scratch,
                           bool overlaps)
{
    nw_cluster_start_exchange(
        cluster, &(nw_exchange){made, scratch, folded_piece, &(folding){cluster, fold}, false}, overlaps);
}

void nw_cluster_finish_fold(nw_cluster *cluster, const nw_fold *fold, const float *made, float *sum,
                            const float *scratch)
{
    enum { SPAN = 4096 };
    const folding work = {cluster, fold};
    const nw_range items = fold->assignment.items;
    nw_cluster_finish_exchange(cluster);
    const nw_piece own = folded_piece(&work, cluster->rank, cluster->rank, false);
    const int64_t own_item = own.runs ? nw_role_of(cluster->size, fold->assignment, cluster->rank).item : -1;
    const int64_t width = nw_cluster_share(cluster, cluster->rank, fold->columns, 1).count;
#pragma omp parallel for collapse(2) if (fold->rows * width > 16 * SPAN)
    for (int64_t row = 0; row < fold->rows; row++)
        for (int64_t start = 0; start < width; start += SPAN)
            for (int64_t item = fold->first; item < items.first + items.count; item++) {
                const float *term = item == own_item
                                        ? made + (own.offset + row * own.stride) / 4
                                        : scratch + ((item - items.first) * fold->rows + row) * width;
                for (int64_t j = start, end = nw_min(start + SPAN, width); j < end; j++)
                    sum[row * width + j] += term[j];
            }
}

void nw_cluster_fold(nw_cluster *cluster, const nw_fold *fold, const float *made, float *sum, float *scratch)
{
    nw_cluster_start_fold(cluster, fold, made, scratch, false);
    nw_cluster_finish_fold(cluster, fold, made, sum, scratch);
}
