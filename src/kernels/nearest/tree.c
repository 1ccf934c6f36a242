/* Builds the search tree. Its shape affects the speed of a search, never the answer. */
#include "kernels/nearest/tree.h"

#include "base/numbers.h"

enum { SPREAD_SAMPLES = 128, INDEX_MASK = 0xFFFF, LEAST_FOR_THREADS = 2048 };

static int tree_depth(int64_t centroids)
{
    int depth = 0;
    while ((int64_t)FANOUT << depth < centroids)
        depth++;
    return depth;
}

int64_t nw_tree_outline_bytes(int64_t centroids)
{
    const int64_t a_leaf = sizeof(float) + FANOUT * sizeof(uint16_t);
    return centroids > MOST_WITHOUT_TREE ? a_leaf << tree_depth(centroids) : 0;
}

void *nw_tree_outline(const nw_tree *tree, int64_t *size)
{
    *size = nw_tree_outline_bytes(tree->count);
    return tree->splits;
}

nw_tree *nw_tree_alloc(nw_pool *pool, int64_t centroids, int dim)
{
    nw_tree made = {.count = centroids, .dim = dim, .depth = tree_depth(centroids)};
    made.leaves = centroids > MOST_WITHOUT_TREE ? (int64_t)1 << made.depth : 0;
    made.centroids = NW_NEW(pool, float, dim *centroids + FANOUT);
    made.splits = NW_NEW(pool, float, nw_tree_outline_bytes(centroids) / 4 + FANOUT);
    made.members = made.splits ? (uint16_t *)(made.splits + made.leaves) : NULL;
    made.leaf_values = NW_NEW(pool, float, made.leaves *dim *FANOUT);
    made.leaf_boxes = NW_NEW(pool, float, made.leaves *dim * 2);
    made.branch_boxes = NW_NEW(pool, float, made.leaves / FANOUT * dim * 2);
    made.keys = NW_NEW(pool, uint64_t, centroids);
    nw_tree *tree = NW_NEW(pool, nw_tree, 1);
    if (tree)
        *tree = made;
    return tree;
}

/* A key sorts by a value, then by the centroid's index, so no two are equal. */
static uint64_t make_key(float value, uint64_t index)
{
    uint32_t bits = nw_float_bits(value);
    bits ^= (0U - (bits >> 31)) | 0x80000000U;
    return (uint64_t)bits << 32 | index;
}

static const float *centroid_of(const nw_tree *tree, uint64_t key)
{
    return tree->centroids + (key & INDEX_MASK) * tree->dim;
}

static int widest_coordinate(const nw_tree *tree, const uint64_t *keys, int64_t count)
{
    int64_t step = nw_ceil_div(count, SPREAD_SAMPLES);
    double samples = (double)nw_ceil_div(count, step), widest_spread = 0;
    int widest = 0;
    for (int j = 0; j < tree->dim; j++) {
        double sum = 0, squares = 0;
        for (int64_t i = 0; i < count; i += step) {
            double value = centroid_of(tree, keys[i])[j];
            sum += value;
            squares += value * value;
        }
        double spread = squares - sum * sum / samples;
        if (spread > widest_spread) {
            widest_spread = spread;
            widest = j;
        }
    }
    return widest;
}

/* Quickselect without branches on the data: keys[rank] ends in its sorted place, with the lower keys before
 * it. */
static void select_rank(uint64_t *keys, int64_t count, int64_t rank)
{
    int64_t low = 0, high = count - 1;
    for (uint64_t round = 0; low < high; round++) {
        int64_t chosen = low + (int64_t)((nw_random(0, round) >> 32) * (uint64_t)(high - low + 1) >> 32);
        uint64_t pivot = keys[chosen];
        keys[chosen] = keys[high];
        int64_t below = low;
        for (int64_t i = low; i < high; i++) {
            uint64_t key = keys[i];
            keys[i] = keys[below];
            keys[below] = key;
            below += key < pivot;
        }
        keys[high] = keys[below];
        keys[below] = pivot;
        if (below <= rank)
            low = below + 1;
        if (below >= rank)
            high = below - 1;
    }
}

/* Where the keys of the `position`-th node of a level start. */
static int64_t node_start(const nw_tree *tree, int level, int64_t position)
{
    return position * tree->count >> level;
}

/* Returns its threshold. */
static float split_node(nw_tree *tree, int level, int64_t position)
{
    int64_t first = node_start(tree, level, position);
    int64_t count = node_start(tree, level, position + 1) - first;
    int64_t middle = node_start(tree, level + 1, 2 * position + 1) - first;
    uint64_t *keys = tree->keys + first;
    int coordinate = widest_coordinate(tree, keys, count);
    for (int64_t i = 0; i < count; i++)
        keys[i] = make_key(centroid_of(tree, keys[i])[coordinate], keys[i] & INDEX_MASK);
    select_rank(keys, count, middle);
    uint64_t before = 0;
    for (int64_t i = 0; i < middle; i++)
        before = keys[i] > before ? keys[i] : before;
    float threshold =
        centroid_of(tree, before)[coordinate] / 2 + centroid_of(tree, keys[middle])[coordinate] / 2;
    return nw_bits_float((nw_float_bits(threshold) & ~(uint32_t)COORDINATE_MASK) | (uint32_t)coordinate);
}

static float highest_lane(const float *values)
{
    float highest = values[0];
    for (int lane = 1; lane < FANOUT; lane++)
        highest = values[lane] > highest ? values[lane] : highest;
    return highest;
}

static void list_members(nw_tree *tree, int64_t leaf)
{
    int64_t first = node_start(tree, tree->depth, leaf);
    int64_t count = node_start(tree, tree->depth, leaf + 1) - first;
    int32_t unsorted[FANOUT];
    for (int lane = 0; lane < FANOUT; lane++)
        unsorted[lane] = lane < count ? (int32_t)(tree->keys[first + lane] & INDEX_MASK) : INT32_MAX;
    uint16_t *members = tree->members + leaf * FANOUT;
    for (int lane = 0; lane < count; lane++) {
        int rank = 0;
        for (int other = 0; other < FANOUT; other++)
            rank += unsorted[other] < unsorted[lane];
        members[rank] = (uint16_t)unsorted[lane];
    }
    for (int64_t lane = count; lane < FANOUT; lane++)
        members[lane] = members[count - 1];
}

static void fill_leaf(nw_tree *tree, int64_t leaf)
{
    const uint16_t *members = tree->members + leaf * FANOUT;
    for (int j = 0; j < tree->dim; j++) {
        float *values = tree->leaf_values + (leaf * tree->dim + j) * FANOUT;
        for (int lane = 0; lane < FANOUT; lane++)
            values[lane] = centroid_of(tree, members[lane])[j];
        float *box = tree->leaf_boxes + (leaf / FANOUT * tree->dim + j) * 2 * FANOUT + leaf % FANOUT;
        box[0] = nw_lowest_lane(values);
        box[FANOUT] = highest_lane(values);
    }
}

static void fill_branch(nw_tree *tree, int64_t branch)
{
    for (int leaf = 0; leaf < FANOUT; leaf++)
        fill_leaf(tree, branch * FANOUT + leaf);
    for (int64_t side = branch * tree->dim * 2; side < (branch + 1) * tree->dim * 2; side += 2) {
        tree->branch_boxes[side] = nw_lowest_lane(tree->leaf_boxes + side * FANOUT);
        tree->branch_boxes[side + 1] = highest_lane(tree->leaf_boxes + (side + 1) * FANOUT);
    }
}

void nw_tree_sort(nw_tree *tree, const float *centroids, int part, int parts)
{
    memcpy(tree->centroids, centroids, (size_t)(tree->count * tree->dim) * sizeof(float));
    memset(tree->splits, 0, (size_t)nw_tree_outline_bytes(tree->count));
    const int64_t first = tree->leaves * part / parts, end = tree->leaves * (part + 1) / parts;
    if (first == end)
        return;
    for (int64_t i = 0; i < tree->count; i++)
        tree->keys[i] = (uint64_t)i;
#pragma omp parallel if (tree->count >= LEAST_FOR_THREADS)
    {
        for (int level = 0; level < tree->depth; level++) {
            const int below = tree->depth - level;
#pragma omp for schedule(static)
            for (int64_t position = first >> below; position <= (end - 1) >> below; position++) {
                const float threshold = split_node(tree, level, position);
                if (position << below >= first) /* a node belongs to the part that has its first leaf */
                    tree->splits[((int64_t)1 << level) + position] = threshold;
            }
        }
#pragma omp for schedule(static) nowait
        for (int64_t leaf = first; leaf < end; leaf++)
            list_members(tree, leaf);
    }
}

void nw_tree_fill(nw_tree *tree)
{
#pragma omp parallel for schedule(static) if (tree->count >= LEAST_FOR_THREADS)
    for (int64_t branch = 0; branch < tree->leaves / FANOUT; branch++)
        fill_branch(tree, branch);
}

void nw_tree_build(nw_tree *tree, const float *centroids)
{
    nw_tree_sort(tree, centroids, 0, 1);
    nw_tree_fill(tree);
}
