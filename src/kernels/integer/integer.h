/* Products in integers, for --precision int8. Every call is local, and uses all OpenMP threads.
 *
 * Each run of 64 along the depth is first turned by a Hadamard matrix, on both sides, which leaves the
 * product as it was and evens out the values. Each token and each row of weights then has one scale. Values
 * take 7 bits, so that AVX2 can add four products in 16 bits. The sums are exact, so the bits depend on
 * neither tier nor threads. NW_STOPPED leaves the result unfinished. */
#pragma once

#include "base/memory.h"
#include "kernels/dense/linear.h"

/* Deeper products would overflow 32 bits. */
enum { NW_DEEPEST_INTEGERS = 1 << 18 };

/* nw_linear_run. The few inputs whose peaks are far above the others' stay in f32, as do the layer's exact
 * tokens. */
nw_status nw_integer_linear(const nw_linear *linear);

/* peaks[width]: each feature's largest magnitude over the tokens. */
void nw_panels_peaks(int64_t tokens, int64_t width, nw_panels panels, double *peaks);

/* What nw_integer_linear allocates, and what it does for transposed weights. */
int64_t nw_integer_linear_bytes(int64_t tokens, int64_t depth, int threads);
int64_t nw_integer_transposed_bytes(int64_t tokens, int threads);

/* The columns of some activations[tokens, width], rounded for products over the tokens. */
typedef struct {
    int64_t width, depth; /* the second is the tokens, rounded up */
    uint8_t *values;
    float *scales;
    int32_t *sums;
    float *scratch;
    /* For some columns while they are on the left of a product, which so takes one at a time. */
    int8_t *centred;
    uint8_t *marks;
} nw_rounded;

/* Its arrays live in `pool`, which may only count. */
nw_rounded nw_rounded_create(int64_t tokens, int64_t width, int threads, nw_pool *pool);
void nw_round_columns(int64_t tokens, nw_activations activations, const nw_rounded *rounded);

/* out[rows, columns] = left^T right, for so many of the columns of each from a first. left's first is a
 * multiple of NW_PANEL. If it `adds` to out, it does not stop on request. */
nw_status nw_rounded_product(const nw_rounded *left, int64_t first_row, int64_t rows, const nw_rounded *right,
                             int64_t first_column, int64_t columns, bool adds, float *out);
