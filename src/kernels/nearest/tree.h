/* The layout of the search tree, shared by its builder and the search of each tier.
 *
 * Median splits cut the centroids into a power of two of leaves, of at most FANOUT each. FANOUT consecutive
 * leaves make a branch. Leaves and their boxes rest coordinate-major: one vector for each coordinate. */
#pragma once

#include "kernels/table.h"

enum {
    FANOUT = 16,             /* centroids in a leaf, leaves in a branch, and lanes in the search's vectors */
    COORDINATE_MASK = 15,    /* the lowest bits of a threshold name its coordinate */
    MOST_WITHOUT_TREE = 128, /* up to here, trying every centroid is faster */
};

struct nw_tree {
    int64_t count, leaves; /* no leaves up to MOST_WITHOUT_TREE */
    int dim, depth;
    float *centroids;    /* [count, dim] */
    float *splits;       /* [leaves] thresholds: the root is 1, and the children of n are 2n and 2n + 1 */
    float *leaf_values;  /* [leaves, dim, FANOUT]; a short leaf repeats its last centroid */
    uint16_t *members;   /* [leaves, FANOUT], rising within a leaf; they follow the splits */
    float *leaf_boxes;   /* [branches, dim, 2, FANOUT]: lowest, then highest */
    float *branch_boxes; /* [branches, dim, 2] */
    uint64_t *keys;      /* [count], for building */
};

/* A query of a batch, with a leaf or a mask of leaves. The vector tiers move it as one word. */
typedef struct {
    uint16_t query, leaves;
} nw_visit;

static inline float nw_lowest_lane(const float *values)
{
    float lowest = values[0];
    for (int lane = 1; lane < FANOUT; lane++)
        lowest = values[lane] < lowest ? values[lane] : lowest;
    return lowest;
}
