/* How much an error in each weight of a matrix moves the model's output. With g a token's gradient at the
 * matrix's output, for a label drawn from the model's own distribution, an error D adds to the KL divergence
 *
 *     1/2 sum over tokens of (g^T D x)^2,  about  1/2 sum over i, j of rows[i] columns[j] D[i, j]^2 / total
 *
 * where `total` is the sum of `rows`. Calls are local and use all OpenMP threads; the bits do not
 * depend on their number. */
#pragma once

#include "kernels/dense/panels.h"

/* Sums over tokens. The first three belong to the site, so several matrices may share them. */
typedef struct {
    int64_t width, height;
    double *squares; /* [width]: x[j]^2 */
    /* [width] each, over some of the tokens: x[j]^2, scaled; and what is left of it without the input's main
     * directions, along which --refine leaves almost no error. */
    double *seen, *left;
    double *columns; /* [width]: |g|^2 x[j]^2 */
    double *rows;    /* [height]: g[i]^2 */
    /* [height]: g[i]^2 |x|^2. A few tokens with huge inputs may decide it, which shows what rows to protect,
     * but not what rows are typical. */
    double *importance;
} nw_fisher;

/* Add one window to the site's sums, and to the matrix's. */
nw_status nw_fisher_add_input(const nw_fisher *fisher, int64_t tokens, nw_panels input);
nw_status nw_fisher_add_gradient(const nw_fisher *fisher, int64_t tokens, nw_panels input,
                                 nw_panels gradient);

/* The most that either holds. */
int64_t nw_fisher_bytes(int64_t width, int64_t tokens);
