/* Exact nearest-centroid search under per-coordinate weights, on the current tier. */
#pragma once

#include "base/memory.h"

typedef struct nw_tree nw_tree;

/* For 1 to 65536 centroids of 1 to NW_MAX_DIM coordinates. It lives in the pool, and is NULL if that has
 * failed or only counts. */
nw_tree *nw_tree_alloc(nw_pool *pool, int64_t centroids, int dim);

/* Arranges centroids[count, dim], which it copies. Call again whenever they move. Uses the OpenMP threads. */
void nw_tree_build(nw_tree *tree, const float *centroids);

/* The same in two steps, so that ranks can divide the first. Sorting decides which centroids are in the
 * leaves of part `part` of `parts`, and leaves the rest of the tree's outline zero. Filling needs the whole
 * outline, which is the bitwise or of the parts'. */
void nw_tree_sort(nw_tree *tree, const float *centroids, int part, int parts);
void *nw_tree_outline(const nw_tree *tree, int64_t *size);
int64_t nw_tree_outline_bytes(int64_t centroids);
void nw_tree_fill(nw_tree *tree);

/* For each of points[count, dim], the centroid with the least sum of weights[j] * (point[j] - centroid[j])^2;
 * the lowest index among equals. indices[count] holds a guess on entry, which affects speed alone.
 * `distances` may be NULL. The caller scales its data so that weighted squares stay finite, and keeps 16
 * floats past `points` readable. Runs on the calling thread; any number may search one tree at once. */
void nw_tree_search(const nw_tree *tree, const float *points, int64_t count, const float *weights,
                    uint16_t *indices, float *distances);

/* The same, given the square roots of the weights, which reach twice the range. Each term is computed as
 * (roots[j] * centroid[j] - roots[j] * point[j])^2 in f32; the vector tiers fuse the square with the sum. */
void nw_tree_search_roots(const nw_tree *tree, const float *points, int64_t count, const float *roots,
                          uint16_t *indices, float *distances);

/* The arguments of nw_tree_search_roots, as a kernel takes them. */
typedef struct {
    const float *points;
    int64_t count;
    const float *roots;
    uint16_t *indices;
    float *distances;
} nw_queries;
