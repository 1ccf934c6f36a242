/* Hands a search to the current tier. */
#include <math.h>

#include "kernels/nearest/tree.h"

void nw_tree_search_roots(const nw_tree *tree, const float *points, int64_t count, const float *roots,
                          uint16_t *indices, float *distances)
{
    bool weighted = false;
    for (int j = 0; j < tree->dim; j++)
        weighted |= roots[j] != 0;
    if (weighted) {
        nw_kernels()->search(tree, &(nw_queries){points, count, roots, indices, distances});
        return;
    }
    /* Every centroid ties, so no box could be ruled out. */
    for (int64_t i = 0; i < count; i++) {
        indices[i] = 0;
        if (distances)
            distances[i] = 0;
    }
}

void nw_tree_search(const nw_tree *tree, const float *points, int64_t count, const float *weights,
                    uint16_t *indices, float *distances)
{
    float roots[NW_MAX_DIM];
    for (int j = 0; j < tree->dim; j++)
        roots[j] = sqrtf(weights[j]);
    nw_tree_search_roots(tree, points, count, roots, indices, distances);
}
