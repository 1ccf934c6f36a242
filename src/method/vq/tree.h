/* Building a search tree on all ranks together. */
#pragma once

#include "cluster/cluster.h"
#include "kernels/nearest/nearest.h"

/* Collective. nw_tree_build, with each rank sorting only its share of the leaves. */
static inline void nw_build_tree_together(nw_cluster *cluster, nw_tree *tree, const float *centroids)
{
    int64_t size = 0;
    void *outline = nw_tree_outline(tree, &size);
    nw_tree_sort(tree, centroids, nw_cluster_rank(cluster), nw_cluster_size(cluster));
    nw_cluster_merge(cluster, outline, size);
    nw_tree_fill(tree);
}
