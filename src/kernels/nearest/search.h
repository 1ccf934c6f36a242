/* The search, written once over a vector of LANES floats. Each tier defines `lanes` and the lanes_ operations
 * (reference.c says what they do), and then includes this file.
 *
 * Queries go in batches. Each gets a bound from one leaf. Then the batch visits the branches in turn, so that
 * a branch is scaled by the weights once and stays in the first-level cache. A visit is four loops, each of
 * which leaves a list for the next, with no jump that depends on the data: queries near the branch, pairs of
 * a query and a leaf near it, pairs that hold a centroid within the bound, and the new bounds.
 *
 * A box's distance takes the same rounded steps as a centroid's, and each step is monotonic. So it never
 * exceeds the distance of a centroid inside, and the search is exact in floating point, ties included. */
#pragma once

#include <math.h>

#include "base/numbers.h"
#include "kernels/nearest/tree.h"

/* Inlined into a copy for each common `dim`, whose loops over coordinates then unroll. */
#define SPECIALIZED static inline __attribute__((always_inline))

enum {
    BATCH = 512,
    BATCH_STRIDE = BATCH + LANES, /* keeps the coordinates of a query in different cache sets */
    DESCENTS = 4,                 /* in flight at once */
};

typedef struct {
    _Alignas(64) float points[NW_MAX_DIM][BATCH_STRIDE]; /* times the roots */
    float bounds[BATCH_STRIDE];                          /* the least distance so far */
    float homes[BATCH_STRIDE];                           /* the leaf that gave the first bound */
    uint32_t nearest[BATCH_STRIDE];
    float branch[LANES * NW_MAX_DIM * LANES]; /* the leaves being visited, times the roots */
    nw_entry near[BATCH + LANES];             /* low: a query */
    nw_entry pairs[(BATCH + 1) * LANES];      /* low: where a leaf starts in `branch`; high: a query */
    float roots[NW_MAX_DIM];
    int64_t count;
} batch;

static const float lane_numbers[LANES] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};

/* Leaves rest a power of two apart in batch.branch. */
SPECIALIZED int leaf_shift(int dim)
{
    return dim <= 4 ? 6 : dim <= 8 ? 7 : 8;
}

SPECIALIZED lanes add_gap(lanes sum, int j, lanes a, lanes b)
{
    lanes gap = lanes_subtract(a, b);
    return j == 0 ? lanes_multiply(gap, gap) : lanes_add_square(sum, gap);
}

SPECIALIZED lanes add_box_gap(lanes sum, int j, lanes point, lanes lowest, lanes highest)
{
    return add_gap(sum, j, lanes_min(lanes_max(point, lowest), highest), point);
}

SPECIALIZED lanes load_scaled(const float *values, float root)
{
    return lanes_multiply(lanes_load(values), lanes_all(root));
}

/* The lanes past the last query get a bound that nothing is within. */
SPECIALIZED void load_batch(batch *work, const float *points, int dim)
{
    int64_t padded = nw_round_up(work->count, LANES);
    for (int64_t query = 0; query < work->count; query++) {
        for (int j = 0; j < dim; j++)
            work->points[j][query] = points[query * dim + j];
        work->bounds[query] = INFINITY;
        work->nearest[query] = UINT16_MAX;
    }
    for (int64_t query = work->count; query < padded; query++) {
        for (int j = 0; j < dim; j++)
            work->points[j][query] = 0;
        work->bounds[query] = -1;
    }
    for (int64_t first = 0; first < padded; first += LANES)
        for (int j = 0; j < dim; j++)
            lanes_store(work->points[j] + first, load_scaled(work->points[j] + first, work->roots[j]));
}

SPECIALIZED void try_every_centroid(const nw_tree *tree, batch *work, int dim)
{
    for (int64_t i = 0; i < tree->count; i++)
        for (int j = 0; j < dim; j++)
            work->branch[i * dim + j] = tree->centroids[i * dim + j] * work->roots[j];
    for (int64_t first = 0; first < work->count; first += LANES) {
        lanes least = lanes_all(INFINITY), nearest = lanes_all(0);
        for (int64_t i = 0; i < tree->count; i++) {
            lanes sum = lanes_all(0);
            for (int j = 0; j < dim; j++)
                sum = add_gap(sum, j, lanes_load(work->points[j] + first),
                              lanes_all(work->branch[i * dim + j]));
            nearest = lanes_where_less(sum, least, lanes_all((float)i), nearest);
            least = lanes_min(sum, least);
        }
        float numbers[LANES];
        lanes_store(numbers, nearest);
        lanes_store(work->bounds + first, least);
        for (int lane = 0; lane < LANES; lane++)
            work->nearest[first + lane] = (uint32_t)(int32_t)numbers[lane];
    }
}

/* Takes a leaf's nearest centroid if it beats the query's best. */
SPECIALIZED void settle(const nw_tree *tree, batch *work, int64_t query, int64_t leaf, lanes distances)
{
    float least = lanes_least(distances);
    int lane = __builtin_ctz(lanes_at_most(distances, lanes_all(least)) | 1U << (LANES - 1));
    /* Distances are not negative, so their bits sort as they do. */
    uint32_t new_bits, old_bits;
    memcpy(&new_bits, &least, sizeof new_bits);
    memcpy(&old_bits, &work->bounds[query], sizeof old_bits);
    uint64_t found = (uint64_t)new_bits << 32 | tree->members[leaf * LANES + lane];
    uint64_t best = (uint64_t)old_bits << 32 | work->nearest[query];
    best = found < best ? found : best;
    new_bits = (uint32_t)(best >> 32);
    memcpy(&work->bounds[query], &new_bits, sizeof new_bits);
    work->nearest[query] = (uint32_t)best;
}

SPECIALIZED void bound_by_guesses(const nw_tree *tree, batch *work, const uint16_t *guesses, int dim)
{
    for (int64_t query = 0; query < work->count; query++)
        work->nearest[query] = guesses[query] < tree->count ? guesses[query] : 0;
    for (int64_t first = 0; first < work->count; first += LANES) {
        int64_t count = nw_min(LANES, work->count - first);
        for (int64_t lane = 0; lane < LANES; lane++) {
            const float *centroid = tree->centroids + (lane < count ? work->nearest[first + lane] * dim : 0);
            for (int j = 0; j < dim; j++)
                work->branch[j * LANES + lane] = centroid[j];
        }
        lanes sum = lanes_all(0);
        for (int j = 0; j < dim; j++)
            sum = add_gap(sum, j, load_scaled(work->branch + j * LANES, work->roots[j]),
                          lanes_load(work->points[j] + first));
        lanes_store(work->bounds + first, lanes_min(sum, lanes_load(work->bounds + first)));
    }
}

/* Makes each query's home the leaf whose cell holds it. */
SPECIALIZED void descend(const nw_tree *tree, batch *work, const float *points, int dim)
{
    for (int64_t first = 0; first < work->count; first += DESCENTS) {
        const float *point[DESCENTS];
        int64_t node[DESCENTS];
        for (int i = 0; i < DESCENTS; i++) {
            point[i] = points + nw_min(first + i, work->count - 1) * dim;
            node[i] = 1;
        }
        for (int level = 0; level < tree->depth; level++)
#pragma GCC unroll 4
            for (int i = 0; i < DESCENTS; i++) {
                const nw_split *split = tree->splits + node[i];
                node[i] = 2 * node[i] + (point[i][split->coordinate] > split->threshold);
            }
        for (int i = 0; i < DESCENTS; i++)
            work->homes[first + i] = (float)(node[i] - tree->leaves);
    }
}

SPECIALIZED void settle_homes(const nw_tree *tree, batch *work, int dim)
{
    for (int64_t query = 0; query < work->count; query++) {
        int64_t leaf = (int64_t)work->homes[query];
        const float *values = tree->leaf_values + leaf * dim * LANES;
        lanes sum = lanes_all(0);
        for (int j = 0; j < dim; j++)
            sum = add_gap(sum, j, load_scaled(values + j * LANES, work->roots[j]),
                          lanes_all(work->points[j][query]));
        settle(tree, work, query, leaf, sum);
    }
}

SPECIALIZED int64_t list_near_queries(const nw_tree *tree, batch *work, int64_t branch, int dim)
{
    const float *box = tree->branch_boxes + branch * dim * 2;
    lanes lowest[NW_MAX_DIM], highest[NW_MAX_DIM];
    for (int j = 0; j < dim; j++) {
        lowest[j] = lanes_all(box[2 * j] * work->roots[j]);
        highest[j] = lanes_all(box[2 * j + 1] * work->roots[j]);
    }
    int64_t listed = 0, count = work->count;
    for (int64_t first = 0; first < count; first += LANES) {
        lanes sum = lanes_all(0);
        for (int j = 0; j < dim; j++)
            sum = add_box_gap(sum, j, lanes_load(work->points[j] + first), lowest[j], highest[j]);
        unsigned near = lanes_at_most(sum, lanes_load(work->bounds + first));
        listed += lanes_append(work->near + listed, near, (uint32_t)first, 0);
    }
    return listed;
}

SPECIALIZED int64_t list_near_leaves(const nw_tree *tree, batch *work, int64_t branch, int64_t queries,
                                     int dim)
{
    const float *boxes = tree->leaf_boxes + branch * dim * 2 * LANES;
    lanes lowest[NW_MAX_DIM], highest[NW_MAX_DIM];
    for (int j = 0; j < dim; j++) {
        lowest[j] = load_scaled(boxes + 2 * j * LANES, work->roots[j]);
        highest[j] = load_scaled(boxes + (2 * j + 1) * LANES, work->roots[j]);
    }
    lanes leaves = lanes_subtract(lanes_load(lane_numbers), lanes_all((float)(-branch * LANES)));
    int64_t listed = 0;
    for (int64_t i = 0; i < queries; i++) {
        int64_t query = work->near[i].low;
        lanes sum = lanes_all(0);
        for (int j = 0; j < dim; j++)
            sum = add_box_gap(sum, j, lanes_all(work->points[j][query]), lowest[j], highest[j]);
        unsigned near =
            lanes_at_most_unless(sum, lanes_all(work->bounds[query]), leaves, lanes_all(work->homes[query]));
        listed += lanes_append(work->pairs + listed, near, (uint32_t)query << 16, leaf_shift(dim));
    }
    return listed;
}

SPECIALIZED void scale_branch(const nw_tree *tree, batch *work, int64_t branch, int dim)
{
    const float *values = tree->leaf_values + branch * LANES * dim * LANES;
    for (int64_t leaf = 0; leaf < LANES; leaf++)
        for (int j = 0; j < dim; j++)
            lanes_store(work->branch + (leaf << leaf_shift(dim)) + j * LANES,
                        load_scaled(values + (leaf * dim + j) * LANES, work->roots[j]));
}

SPECIALIZED lanes pair_distances(const batch *work, const nw_entry *pair, int dim)
{
    const float *values = work->branch + pair->low, *point = (const float *)work->points + pair->high;
    lanes sum = lanes_all(0);
    for (int j = 0; j < dim; j++)
        sum = add_gap(sum, j, lanes_load(values + j * LANES), lanes_all(point[j * BATCH_STRIDE]));
    return sum;
}

SPECIALIZED void visit_branch(const nw_tree *tree, batch *work, int64_t branch, int dim)
{
    int64_t queries = list_near_queries(tree, work, branch, dim);
    if (queries == 0)
        return;
    int64_t pairs = list_near_leaves(tree, work, branch, queries, dim);
    if (pairs == 0)
        return;
    scale_branch(tree, work, branch, dim);
    nw_entry *kept = work->pairs;
    for (const nw_entry *pair = work->pairs; pair < work->pairs + pairs; pair++) {
        bool within = lanes_any_at_most(pair_distances(work, pair, dim), lanes_all(work->bounds[pair->high]));
        *kept = *pair;
        kept += within;
    }
    for (const nw_entry *pair = work->pairs; pair < kept; pair++)
        settle(tree, work, pair->high, branch * LANES + (pair->low >> leaf_shift(dim)),
               pair_distances(work, pair, dim));
}

SPECIALIZED void search_batches(const nw_tree *tree, const nw_queries *queries, batch *work, int dim)
{
    memcpy(work->roots, queries->roots, (size_t)dim * sizeof(float));
    int64_t size =
        nw_round_up(nw_ceil_div(queries->count, nw_max(1, nw_ceil_div(queries->count, BATCH))), LANES);
    for (int64_t first = 0; first < queries->count; first += size) {
        const float *points = queries->points + first * dim;
        uint16_t *indices = queries->indices + first;
        work->count = nw_min(size, queries->count - first);
        load_batch(work, points, dim);
        if (tree->leaves == 0) {
            try_every_centroid(tree, work, dim);
        } else {
            bound_by_guesses(tree, work, indices, dim);
            descend(tree, work, points, dim);
            settle_homes(tree, work, dim);
            for (int64_t branch = 0; branch < tree->leaves / LANES; branch++)
                visit_branch(tree, work, branch, dim);
        }
        for (int64_t query = 0; query < work->count; query++)
            indices[query] = (uint16_t)work->nearest[query];
        if (queries->distances)
            memcpy(queries->distances + first, work->bounds, (size_t)work->count * sizeof(float));
    }
}

static void search(const nw_tree *tree, const nw_queries *queries)
{
    batch work;
    switch (tree->dim) {
    case 2:
        search_batches(tree, queries, &work, 2);
        break;
    case 3:
        search_batches(tree, queries, &work, 3);
        break;
    case 4:
        search_batches(tree, queries, &work, 4);
        break;
    case 5:
        search_batches(tree, queries, &work, 5);
        break;
    case 6:
        search_batches(tree, queries, &work, 6);
        break;
    case 7:
        search_batches(tree, queries, &work, 7);
        break;
    case 8:
        search_batches(tree, queries, &work, 8);
        break;
    default:
        search_batches(tree, queries, &work, tree->dim);
    }
}
