/* Sums of products of activations over the calibration windows, for --refine.
 *
 * A sum is cut into panels of rows, and each rank keeps its share of every panel's columns. Windows are added
 * in their own order, so the bits do not depend on the rank count. Calls are collective unless marked local.
 */
#pragma once

#include "base/numbers.h"
#include "cluster/assignment.h"
#include "kernels/dense/panels.h"
#include "kernels/precision.h"

enum { NW_MOMENT_PANEL = 256 };

/* The sum over tokens of left^T right, [rows, columns]. A symmetric one keeps the panels of an nw_triangle.
 */
typedef struct {
    int64_t rows, columns;
    bool symmetric;
    float *slices;
    int64_t *next_windows; /* [panels]: a stop can leave some panels ahead of the others */
} nw_product_sum;

/* Tokens that no sum has seen, whole on every rank. Each has its x' and, if there is a cross sum, what a
 * dense matrix W is to make up for: z where that is an output, and otherwise z - x', of which it is W times.
 */
typedef struct {
    int64_t tokens;
    float *inputs; /* [tokens, columns] */
    float *wanted; /* [tokens, the cross sum's rows] */
} nw_held_out;

/* Local. How many of them serve a site of that width, at a small part of the cost of refining its matrices.
 */
static inline int64_t nw_held_out_tokens(int64_t columns)
{
    return nw_min(nw_max(columns / 4, 512), 2048);
}

/* The calibration statistics of one input of a block. The followed windows also go through the blocks
 * compressed so far, and give the input x' there; the others give only the dense model's x. The Hessian is
 * followed + others, and `cross` is the right-hand side of the least squares that sets the target. */
typedef struct {
    nw_product_sum followed;         /* x'^T x' */
    nw_product_sum others;           /* x^T x; has no rows if every window is followed */
    nw_product_sum cross;            /* z^T x'; without rows, the target is the dense matrix */
    int64_t followed_tokens, tokens; /* in the first sum, and in the first two */
    /* If set, z is the output that the input's one matrix should give. If not, it is the dense model's input.
     */
    bool wants_outputs;
    nw_held_out held_out; /* may have no tokens */
    nw_pool pool;         /* holds the arrays */
} nw_moments;

/* Local. The arrays live in `pool`. */
nw_product_sum nw_product_sum_create(const nw_cluster *cluster, int64_t rows, int64_t columns, bool symmetric,
                                     nw_pool *pool);
int64_t nw_product_sum_panels(const nw_product_sum *sum);

/* Local. Makes a sum empty again, or equal to another of its shape. Harmless on one without rows. */
void nw_product_sum_clear(const nw_cluster *cluster, nw_product_sum *sum);
void nw_product_sum_copy(const nw_cluster *cluster, const nw_product_sum *from, nw_product_sum *to);

/* One rank's terms. A rank that rests has neither rows nor panels. */
typedef struct {
    int64_t tokens;
    nw_activations inputs; /* x */
    nw_activations wanted; /* z, if there is a cross sum */
    nw_precision precision;
} nw_moment_terms;

/* Local. Unless this holds, terms must be rows without weights. */
bool nw_sums_in_integers(nw_precision precision, int64_t tokens);

/* Adds the windows of an assignment, of which each rank gives its own: x^T x to `symmetric`, and z^T x to
 * `cross` unless that is NULL or has no rows. Agrees on its status; after a stop, the same windows can be
 * added again, on any number of ranks, and each counts once. */
nw_status nw_product_sums_add(nw_cluster *cluster, nw_product_sum *symmetric, nw_product_sum *cross,
                              nw_assignment windows, const nw_moment_terms *terms);

/* Local. What that holds. */
int64_t nw_product_sum_add_bytes(int64_t rows, int64_t columns, int ranks);
/* Local. What it holds besides in that precision. Only int8 changes its products. */
int64_t nw_product_sum_rounding_bytes(int64_t rows, int64_t columns, int64_t tokens, int threads,
                                      nw_precision precision);

/* Local. Adds a multiple of another sum, which `whole` holds as nw_product_sum_spread leaves it. */
void nw_product_sum_add_whole(const nw_cluster *cluster, nw_product_sum *sum, float factor,
                              const float *whole);

/* Local. The number of floats in a panel. */
int64_t nw_product_sum_floats(const nw_product_sum *sum, int64_t index);

/* Puts the whole of a sum, plus `more` if that has rows, in each node's shared memory, panel after panel. */
void nw_product_sum_spread(nw_cluster *cluster, const nw_product_sum *sum, const nw_product_sum *more,
                           float *whole);

/* The diagonal of that, on every rank. False if any element, on it or not, is not finite. */
bool nw_product_sum_diagonal(nw_cluster *cluster, const nw_product_sum *sum, const nw_product_sum *more,
                             float *diagonal);

/* Rows that ranks take each for themselves. Rank r takes the `height` from first + r * height on, which in a
 * symmetric sum lie in one panel; or if `height` is 0, its share of them all. */
typedef struct {
    int64_t first, height;
} nw_row_turn;

/* Into own[rows, their panel's columns], or with `puts_back` from there. */
void nw_product_sum_take_rows(nw_cluster *cluster, const nw_product_sum *sum, nw_row_turn turn, float *own,
                              bool puts_back);

void nw_moments_free(nw_moments *moments);
