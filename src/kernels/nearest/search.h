/* The search, written once over a vector of FANOUT floats. Each tier defines `lanes` and the lanes_
 * operations (reference.c says what they do), and then includes this file.
 *
 * Queries go in batches. Each gets a bound from its guess and from the leaf whose cell holds it. Then the
 * whole batch visits each branch in turn: list the queries near the branch, mark the leaves near each, screen
 * each leaf's queries, and settle the few that pass. So what is being visited is scaled by the weights once
 * and stays in registers, and each step hands a list to the next, with no jump that depends on one query.
 *
 * A box's distance takes the same rounded steps as a centroid's, and each step is monotonic. So it never
 * exceeds the distance of a centroid inside, and the search is exact in floating point, ties included. */
#pragma once

#include <float.h>
#include <math.h>

#include "base/numbers.h"
#include "base/thread_buffer.h"
#include "kernels/nearest/tree.h"

/* The vector tiers get a copy for each common `dim`, whose loops unroll. In plain C, or under a
 * sanitizer, those would take minutes to compile. */
#if defined(PLAIN_LANES) || defined(__SANITIZE_ADDRESS__)
#define SPECIALIZED static
#define UNROLLED
#else
#define COPY_FOR_EACH_DIM
#define SPECIALIZED static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#endif

/* Leaves are screened by |c|^2 / 2 - c.x, at half the cost of a distance. Its rounding error is under
 * (3 dim + 4) * 2^-24 of the squares involved; they are given more slack than that, so nothing near is lost.
 */
#define SLACK 0x1p-17F
#define HALF_BELOW (0.5F - SLACK / 2)
#define HALF_ABOVE (0.5F + SLACK / 2)

enum {
    BATCH = 1024,
    ABREAST = 4, /* queries in flight, since each alone is one long chain of dependent steps */
    BATCH_STRIDE = BATCH + FANOUT, /* keeps the coordinates of a query in different cache sets */
    /* The rows of batch.rows, before the coordinates times the roots. */
    BOUND = 0, /* the least distance so far */
    OFFSET,    /* |x|^2 / 2, less the slack */
    LIMIT,     /* the bound as the screen sees it */
    HOME,      /* the leaf that gave the first bound */
    COORDINATES,
};

typedef struct {
    _Alignas(64) float rows[(COORDINATES + NW_MAX_DIM) * BATCH_STRIDE];
    nw_visit near[BATCH + FANOUT];      /* a query near the branch, and a bit for each leaf near it */
    nw_visit pairs[2 * BATCH + FANOUT]; /* a query, and a leaf to search for it */
    uint16_t hits[2 * BATCH + FANOUT];  /* not zero if the pair passed the screen */
    uint16_t nearest[BATCH];            /* the centroid at the bound */
    float roots[NW_MAX_DIM];
    int64_t count;
} batch;

static const float lane_numbers[FANOUT] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};

/* A row's value for the query at `query`, a place in the first row. */
SPECIALIZED float *field(float *query, int64_t row)
{
    return query + row * BATCH_STRIDE;
}

SPECIALIZED void start_abreast(batch *work, const nw_visit *entries, lanes start, float **queries,
                               lanes *sums)
{
    UNROLLED
    for (int i = 0; i < ABREAST; i++) {
        float *query = work->rows + entries[i].query;
        /* Hides the sum from the compiler: an indexed address costs Intel cores a second micro-operation. */
        __asm__("" : "+r"(query));
        queries[i] = query;
        sums[i] = start;
    }
}

SPECIALIZED lanes add_gap(lanes sum, int j, lanes a, lanes b)
{
    lanes gap = lanes_subtract(a, b);
    return j == 0 ? lanes_multiply(gap, gap) : lanes_add_product(sum, gap, gap);
}

SPECIALIZED lanes add_box_gap(lanes sum, int j, lanes point, lanes lowest, lanes highest)
{
    return add_gap(sum, j, lanes_min(lanes_max(point, lowest), highest), point);
}

SPECIALIZED lanes scaled(const batch *work, int j, lanes values)
{
    return lanes_multiply(values, lanes_all(work->roots[j]));
}

/* Indices are held in float lanes, where numbers this small are exact. */
SPECIALIZED lanes count_from(int64_t first)
{
    return lanes_subtract(lanes_load(lane_numbers), lanes_all((float)-first));
}

/* Turns FANOUT rows of a table into a vector for each coordinate. Reads up to 3 floats past a row. */
SPECIALIZED void load_rows(const float *const *rows, lanes *coordinates, int dim)
{
    for (int j = 0; j < dim; j += 4)
        lanes_load_four(rows, j, coordinates + j);
}

/* The lanes past the last query repeat it. */
SPECIALIZED void load_points(batch *work, const float *points, int dim)
{
    for (int64_t first = 0, last = work->count - 1; first <= last; first += FANOUT) {
        const float *rows[FANOUT];
        for (int lane = 0; lane < FANOUT; lane++)
            rows[lane] = points + nw_min(first + lane, last) * dim;
        lanes values[NW_MAX_DIM];
        load_rows(rows, values, dim);
        for (int j = 0; j < dim; j++)
            lanes_store(field(work->rows + first, COORDINATES + j), values[j]);
    }
}

SPECIALIZED void scale_points(batch *work, int dim)
{
    for (float *queries = work->rows, *end = queries + work->count; queries < end; queries += FANOUT) {
        lanes squares = lanes_all(0);
        for (int j = 0; j < dim; j++) {
            lanes values = scaled(work, j, lanes_load(field(queries, COORDINATES + j)));
            lanes_store(field(queries, COORDINATES + j), values);
            squares = lanes_add_product(squares, values, values);
        }
        /* Subtracting FLT_MIN keeps the screen safe when a square underflows. */
        lanes_store(field(queries, OFFSET),
                    lanes_add_product(lanes_all(-FLT_MIN), squares, lanes_all(HALF_BELOW)));
    }
}

SPECIALIZED void try_every_centroid(const nw_tree *tree, batch *work, int dim)
{
    float centroids[MOST_WITHOUT_TREE * NW_MAX_DIM];
    for (int64_t i = 0; i < tree->count; i++)
        for (int j = 0; j < dim; j++)
            centroids[i * dim + j] = tree->centroids[i * dim + j] * work->roots[j];
    for (float *queries = work->rows; queries < work->rows + work->count; queries += FANOUT) {
        lanes least = lanes_all(INFINITY), nearest = lanes_all(0), number = lanes_all(0);
        for (int64_t i = 0; i < tree->count; i++) {
            lanes sum = lanes_all(0);
            for (int j = 0; j < dim; j++)
                sum = add_gap(sum, j, lanes_load(field(queries, COORDINATES + j)),
                              lanes_all(centroids[i * dim + j]));
            nearest = lanes_where_less(sum, least, number, nearest);
            least = lanes_min(sum, least);
            number = lanes_subtract(number, lanes_all(-1));
        }
        float numbers[FANOUT];
        lanes_store(numbers, nearest);
        for (int lane = 0; lane < FANOUT; lane++)
            work->nearest[queries - work->rows + lane] = (uint16_t)numbers[lane];
        lanes_store(field(queries, BOUND), least);
    }
}

SPECIALIZED void bound_by_guesses(const nw_tree *tree, batch *work, const uint16_t *guesses, int dim)
{
    for (int64_t first = 0, last = work->count - 1, highest = tree->count - 1; first <= last;
         first += FANOUT) {
        float *queries = work->rows + first;
        const float *rows[FANOUT];
        for (int lane = 0; lane < FANOUT; lane++) {
            int64_t guess = nw_min(guesses[nw_min(first + lane, last)], highest);
            rows[lane] = tree->centroids + guess * dim;
            work->nearest[first + lane] = (uint16_t)guess;
        }
        lanes values[NW_MAX_DIM], sum = lanes_all(0);
        load_rows(rows, values, dim);
        for (int j = 0; j < dim; j++)
            sum = add_gap(sum, j, scaled(work, j, values[j]), lanes_load(field(queries, COORDINATES + j)));
        lanes_store(field(queries, BOUND), sum);
    }
}

/* Makes each query's home the leaf whose cell holds it. Permutes and blends, since gathers are slower. */
SPECIALIZED void descend(const nw_tree *tree, batch *work, int dim)
{
    memset(field(work->rows, HOME), 0, (size_t)nw_round_up(work->count, FANOUT) * sizeof(float));
    for (int64_t nodes = 1; nodes < tree->leaves; nodes *= 2)
        for (float *queries = work->rows, *end = queries + work->count; queries < end; queries += FANOUT) {
            lanes node = lanes_load(field(queries, HOME));
            lanes split = lanes_pick(tree->splits + nodes, nodes, node), coordinate = lanes_low_bits(split);
            lanes value = lanes_load(field(queries, COORDINATES));
            for (int j = 1; j < dim; j++)
                value = lanes_where_less(coordinate, lanes_all((float)j), value,
                                         lanes_load(field(queries, COORDINATES + j)));
            lanes side = lanes_where_less(split, value, lanes_all(1), lanes_all(0));
            lanes_store(field(queries, HOME), lanes_add_product(side, node, lanes_all(2)));
        }
}

SPECIALIZED lanes leaf_coordinate(const nw_tree *tree, const batch *work, int64_t leaf, int j, int dim)
{
    return scaled(work, j, lanes_load(tree->leaf_values + leaf * dim * FANOUT + (int64_t)j * FANOUT));
}

/* Takes a leaf's nearest centroid if it beats the query's best. */
SPECIALIZED void settle(const nw_tree *tree, batch *work, nw_visit pair, lanes distances, float least)
{
    float *query = work->rows + pair.query;
    int lane = __builtin_ctz(lanes_at_most(distances, lanes_all(least)) | 1U << FANOUT) % FANOUT;
    /* Distances are not negative, so their bits sort as they do. */
    uint64_t found = (uint64_t)nw_float_bits(least) << 32 | tree->members[pair.leaves * FANOUT + lane];
    uint64_t best = (uint64_t)nw_float_bits(*field(query, BOUND)) << 32 | work->nearest[pair.query];
    best = found < best ? found : best;
    work->nearest[pair.query] = (uint16_t)best;
    *field(query, BOUND) = nw_bits_float((uint32_t)(best >> 32));
}

SPECIALIZED void settle_pairs(const nw_tree *tree, batch *work, int64_t count, int dim)
{
    /* Pads the list with (query 0, leaf 0): searching any leaf for any query does no harm. */
    memset(work->pairs + count, 0, ABREAST * sizeof(nw_visit));
    for (const nw_visit *pairs = work->pairs; pairs < work->pairs + count; pairs += ABREAST) {
        lanes sums[ABREAST];
        float *queries[ABREAST], least[ABREAST];
        start_abreast(work, pairs, lanes_all(0), queries, sums);
        UNROLLED
        for (int j = 0; j < dim; j++) {
            UNROLLED
            for (int i = 0; i < ABREAST; i++)
                sums[i] = lanes_pin(add_gap(sums[i], j, leaf_coordinate(tree, work, pairs[i].leaves, j, dim),
                                            lanes_all(*field(queries[i], COORDINATES + j))));
        }
        lanes_least_of_four(sums, least);
        UNROLLED
        for (int i = 0; i < ABREAST; i++)
            settle(tree, work, pairs[i], sums[i], least[i]);
    }
}

SPECIALIZED void settle_homes(const nw_tree *tree, batch *work, int dim)
{
    for (int i = 0; i < work->count; i++)
        work->pairs[i] = (nw_visit){(uint16_t)i, (uint16_t)*field(work->rows + i, HOME)};
    settle_pairs(tree, work, work->count, dim);
}

SPECIALIZED int64_t list_near_branch(const nw_tree *tree, batch *work, int64_t branch, int dim)
{
    const float *box = tree->branch_boxes + branch * dim * 2;
    lanes lowest[NW_MAX_DIM], highest[NW_MAX_DIM];
    for (int j = 0; j < dim; j++) {
        lowest[j] = scaled(work, j, lanes_all(box[2 * j]));
        highest[j] = scaled(work, j, lanes_all(box[2 * j + 1]));
    }
    int64_t listed = 0, count = work->count;
    for (int64_t first = 0; first < count; first += FANOUT) {
        float *queries = work->rows + first;
        lanes sum = lanes_all(0);
        for (int j = 0; j < dim; j++)
            sum = add_box_gap(sum, j, lanes_load(field(queries, COORDINATES + j)), lowest[j], highest[j]);
        lanes bounds = lanes_load(field(queries, BOUND));
        lanes_store(field(queries, LIMIT), lanes_subtract(lanes_multiply(bounds, lanes_all(HALF_ABOVE)),
                                                          lanes_load(field(queries, OFFSET))));
        listed += lanes_list(work->near + listed, lanes_at_most(sum, bounds), (int)first);
    }
    return listed;
}

SPECIALIZED void mark_near_leaves(const nw_tree *tree, batch *work, int64_t branch, int64_t count, int dim)
{
    const float *boxes = tree->leaf_boxes + branch * dim * 2 * FANOUT;
    lanes lowest[NW_MAX_DIM], highest[NW_MAX_DIM], leaves = count_from(branch * FANOUT);
    for (int j = 0; j < dim; j++) {
        lowest[j] = scaled(work, j, lanes_load(boxes + (int64_t)j * 2 * FANOUT));
        highest[j] = scaled(work, j, lanes_load(boxes + (int64_t)j * 2 * FANOUT + FANOUT));
    }
    memset(work->near + count, 0, ABREAST * sizeof(nw_visit));
    for (nw_visit *entries = work->near; entries < work->near + count; entries += ABREAST) {
        lanes sums[ABREAST];
        float *queries[ABREAST];
        start_abreast(work, entries, lanes_all(0), queries, sums);
        UNROLLED
        for (int j = 0; j < dim; j++) {
            UNROLLED
            for (int i = 0; i < ABREAST; i++)
                sums[i] = lanes_pin(add_box_gap(sums[i], j, lanes_all(*field(queries[i], COORDINATES + j)),
                                                lowest[j], highest[j]));
        }
        UNROLLED
        for (int i = 0; i < ABREAST; i++)
            entries[i].leaves = (uint16_t)lanes_at_most_unless(sums[i], lanes_all(*field(queries[i], BOUND)),
                                                               leaves, lanes_all(*field(queries[i], HOME)));
    }
    memset(work->near + count, 0, FANOUT * sizeof(nw_visit));
}

/* Adds a pair for each query near the leaf, and returns the new number of pairs. */
SPECIALIZED int64_t list_near_leaf(batch *work, int64_t leaf, int64_t queries, int64_t pairs)
{
    for (const nw_visit *entries = work->near; entries < work->near + queries; entries += FANOUT)
        pairs += lanes_pair_with(work->pairs + pairs, entries, (int)leaf);
    return pairs;
}

SPECIALIZED void screen_leaf(const nw_tree *tree, batch *work, int64_t leaf, int64_t first, int64_t end,
                             int dim)
{
    lanes centroids[NW_MAX_DIM], squares = lanes_all(0);
    for (int j = 0; j < dim; j++) {
        centroids[j] = leaf_coordinate(tree, work, leaf, j, dim);
        squares = lanes_add_product(squares, centroids[j], centroids[j]);
    }
    squares = lanes_multiply(squares, lanes_all(HALF_BELOW));
    memset(work->pairs + end, 0, ABREAST * sizeof(nw_visit));
    for (int64_t pair = first; pair < end; pair += ABREAST) {
        lanes scores[ABREAST];
        float *queries[ABREAST];
        start_abreast(work, work->pairs + pair, squares, queries, scores);
        UNROLLED
        for (int j = 0; j < dim; j++) {
            UNROLLED
            for (int i = 0; i < ABREAST; i++)
                scores[i] = lanes_pin(lanes_subtract_product(scores[i], centroids[j],
                                                             lanes_all(*field(queries[i], COORDINATES + j))));
        }
        UNROLLED
        for (int i = 0; i < ABREAST; i++)
            work->hits[pair + i] = (uint16_t)lanes_any_at_most(scores[i], *field(queries[i], LIMIT));
    }
}

SPECIALIZED void settle_hits(const nw_tree *tree, batch *work, int64_t pairs, int dim)
{
    memset(work->hits + pairs, 0, FANOUT * sizeof *work->hits);
    int64_t hits = 0;
    for (int64_t first = 0; first < pairs; first += FANOUT)
        hits += lanes_keep(work->pairs + hits, work->pairs + first, work->hits + first);
    settle_pairs(tree, work, hits, dim);
}

SPECIALIZED void visit_branch(const nw_tree *tree, batch *work, int64_t branch, int dim)
{
    int64_t queries = list_near_branch(tree, work, branch, dim), pairs = 0;
    if (queries == 0)
        return;
    mark_near_leaves(tree, work, branch, queries, dim);
    for (int64_t leaf = branch * FANOUT, last = leaf + FANOUT - 1; leaf <= last; leaf++) {
        int64_t first = pairs;
        pairs = list_near_leaf(work, leaf, queries, first);
        if (pairs > first)
            screen_leaf(tree, work, leaf, first, pairs, dim);
        if (pairs > BATCH || leaf == last) {
            settle_hits(tree, work, pairs, dim);
            pairs = 0;
        }
    }
}

SPECIALIZED void search_batches(const nw_tree *tree, const nw_queries *queries, batch *work, int dim)
{
    memcpy(work->roots, queries->roots, (size_t)dim * sizeof(float));
    int64_t batches = nw_max(1, nw_ceil_div(queries->count, BATCH));
    int64_t size = nw_round_up(nw_ceil_div(queries->count, batches), FANOUT);
    for (int64_t first = 0; first < queries->count; first += size) {
        const float *points = queries->points + first * dim;
        uint16_t *indices = queries->indices + first;
        work->count = nw_min(size, queries->count - first);
        load_points(work, points, dim);
        descend(tree, work, dim);
        scale_points(work, dim);
        if (tree->leaves == 0) {
            try_every_centroid(tree, work, dim);
        } else {
            bound_by_guesses(tree, work, indices, dim);
            settle_homes(tree, work, dim);
            for (int64_t branch = 0; branch < tree->leaves / FANOUT; branch++)
                visit_branch(tree, work, branch, dim);
        }
        memcpy(indices, work->nearest, (size_t)work->count * sizeof *indices);
        if (queries->distances)
            memcpy(queries->distances + first, field(work->rows, BOUND), (size_t)work->count * sizeof(float));
    }
}

static __attribute__((noinline)) void search_any_dim(const nw_tree *tree, const nw_queries *queries,
                                                     batch *work)
{
    search_batches(tree, queries, work, tree->dim);
}

static void search(const nw_tree *tree, const nw_queries *queries)
{
    _Static_assert(sizeof(batch) <= NW_THREAD_BUFFER_BYTES, "a batch fits the buffer");
    batch *work = nw_thread_buffer_take();
    switch (tree->dim) {
#ifdef COPY_FOR_EACH_DIM
    case 2:
        search_batches(tree, queries, work, 2);
        break;
    case 3:
        search_batches(tree, queries, work, 3);
        break;
    case 4:
        search_batches(tree, queries, work, 4);
        break;
    case 5:
        search_batches(tree, queries, work, 5);
        break;
    case 6:
        search_batches(tree, queries, work, 6);
        break;
    case 7:
        search_batches(tree, queries, work, 7);
        break;
    case 8:
        search_batches(tree, queries, work, 8);
        break;
#endif
    default:
        search_any_dim(tree, queries, work);
    }
    nw_thread_buffer_give_back(work);
}
