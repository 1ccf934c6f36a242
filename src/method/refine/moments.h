/* Sums of products of activations over the calibration windows, for --refine.
 *
 * A sum is cut into panels of rows, and each rank keeps a slice of every panel. Windows are added in their
 * own order, so the bits do not depend on the rank count. Calls are collective unless marked local. */
#pragma once

#include "base/memory.h"
#include "cluster/cluster.h"

enum { NW_MOMENT_PANEL = 256 };

/* The sum over tokens of left^T right, [rows, columns]. A symmetric one keeps the panels of an nw_triangle.
 */
typedef struct {
    int64_t rows, columns;
    bool symmetric;
    float *slices;
    int64_t *next_windows; /* [panels]: a stop can leave some panels ahead of the others */
} nw_product_sum;

/* The calibration statistics of one input of a block. The followed windows also go through the blocks
 * compressed so far, and give the input x' there; the others give only the dense model's x. The Hessian is
 * followed + others, and `aims` is the right-hand side of the least squares that sets the target. */
typedef struct {
    nw_product_sum followed;         /* x'^T x' */
    nw_product_sum others;           /* x^T x; has no rows if every window is followed */
    nw_product_sum aims;             /* z^T x'; without rows, the target is the dense matrix */
    int64_t followed_tokens, tokens; /* in the first sum, and in the first two */
    /* If set, z is the output that the input's one matrix should give. If not, it is the dense model's input.
     */
    bool aims_are_outputs;
    nw_pool pool; /* holds the sums */
} nw_moments;

/* Local. The arrays live in `pool`. */
nw_product_sum nw_product_sum_create(const nw_cluster *cluster, int64_t rows, int64_t columns, bool symmetric,
                                     nw_pool *pool);
int64_t nw_product_sum_panels(const nw_product_sum *sum);

/* Adds `windows`, at most one a rank. Rank w % size gives window w's left[tokens, rows] and
 * right[tokens, columns]; a rank without one gives NULL. Agrees on its status; after a stop, the same windows
 * can be added again, on any number of ranks, and each counts once. */
nw_status nw_product_sum_add(nw_cluster *cluster, nw_product_sum *sum, nw_range windows, const float *left,
                             const float *right, int64_t tokens);

/* Local. What that holds. */
int64_t nw_product_sum_add_bytes(int64_t rows, int64_t columns, int ranks);

/* Puts one panel together in `panel`, on the coordinator or everywhere. Returns its number of floats. */
int64_t nw_product_sum_get(nw_cluster *cluster, const nw_product_sum *sum, int64_t index, bool everywhere,
                           float *panel);

/* Local. The number of floats in a panel, and setting this rank's slice from the whole of one. */
int64_t nw_product_sum_floats(const nw_product_sum *sum, int64_t index);
void nw_product_sum_set(const nw_cluster *cluster, nw_product_sum *sum, int64_t index, const float *panel);

void nw_moments_free(nw_moments *moments);
