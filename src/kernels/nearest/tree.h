/* The layout of the search tree, shared by its builder and the search of each tier.
 *
 * Median splits cut the centroids into a power of two of leaves, of at most LANES each. LANES consecutive
 * leaves make a branch. Leaves and their boxes rest coordinate-major: one vector for each coordinate. */
#pragma once

#include "base/memory.h"
#include "encoding/tensor.h"
#include "kernels/nearest/nearest.h"

enum {
    LANES = 16,
    COORDINATE_MASK = 15,    /* the lowest bits of a threshold name its coordinate */
    MOST_WITHOUT_TREE = 128, /* up to here, trying every centroid is faster */
};

struct nw_tree {
    nw_pool pool;
    int64_t count, leaves; /* no leaves up to MOST_WITHOUT_TREE */
    int dim, depth;
    float *centroids;    /* [count, dim] */
    float *splits;       /* [leaves] thresholds: the root is 1, and the children of n are 2n and 2n + 1 */
    float *leaf_values;  /* [leaves, dim, LANES]; a short leaf repeats its last centroid */
    uint16_t *members;   /* [leaves, LANES], rising within a leaf */
    float *leaf_boxes;   /* [branches, dim, 2, LANES]: lowest, then highest */
    float *branch_boxes; /* [branches, dim, 2] */
    uint64_t *keys;      /* [count], for building */
};

typedef struct {
    const float *points;
    int64_t count;
    const float *roots;
    uint16_t *indices;
    float *distances;
} nw_queries;

/* A query of a batch, with a leaf or a mask of leaves. The vector tiers move it as one word. */
typedef struct {
    uint16_t query, leaves;
} nw_entry;

static inline float nw_lowest_lane(const float *values)
{
    float lowest = values[0];
    for (int lane = 1; lane < LANES; lane++)
        lowest = values[lane] < lowest ? values[lane] : lowest;
    return lowest;
}

void nw_tree_search_reference(const nw_tree *tree, const nw_queries *queries);
void nw_tree_search_avx2(const nw_tree *tree, const nw_queries *queries);
void nw_tree_search_avx512(const nw_tree *tree, const nw_queries *queries);
