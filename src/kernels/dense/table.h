/* The dense part of the table of kernels. Private to src/kernels. */
#pragma once

#include "base/numbers.h"
#include "encoding/tensor.h"
#include "kernels/dense/panels.h"
#include "kernels/dense/rows.h"

/* c[rows, NW_PANEL] = a[rows, depth] b[depth, NW_PANEL], plus c if `accumulate`. `b` is contiguous.
 * `a` comes in runs of NW_PANEL along the depth, with element (i, k) at
 * i * row_stride + k % NW_PANEL * depth_stride + k / NW_PANEL * run_stride.
 * For a register tile, one of the first two strides is 1 and the other is NW_PANEL. */
typedef struct {
    int64_t rows, depth;
    const float *a;
    int64_t row_stride, depth_stride, run_stride;
    const float *b;
    float *c;
    int64_t c_stride;
    bool accumulate;
    const float *upcoming; /* NULL, or the next product's `b`, which is fetched meanwhile */
} nw_product;

/* A rectangle of a tensor's weights, to be widened. Its element (i, j) goes to
 * out[i * row_stride + j % NW_PANEL + j / NW_PANEL * run_stride], and the rest of a row's last run may be
 * overwritten. */
enum { NW_MAX_PATCH_COLUMNS = 512 };
typedef struct {
    int64_t first_row, rows;
    int64_t first_column, columns; /* the first is a multiple of 8; at most NW_MAX_PATCH_COLUMNS */
    float *out;
    int64_t row_stride, run_stride;
    int64_t *cursors; /* [rows], for the kernel to note how far it has read each row */
    bool continues;   /* the last patch with these cursors had the same rows, and ended at first_column */
} nw_patch;

/* Gives the bits of the encoding's own `widen`. */
typedef void nw_widen_kernel(const nw_tensor *tensor, const nw_patch *patch);

/* By the current tier's kernel for the encoding, or else by the encoding's own `widen`. */
void nw_widen_patch(const nw_tensor *tensor, const nw_patch *patch);

/* Rows of weights in the register tiles of BLIS's haswell and skx micro-kernels. */
enum { NW_HASWELL_ROWS = 6, NW_SKX_ROWS = 12 };

/* A softmax over keys that arrive in pieces, for a panel of queries. */
typedef struct {
    float largest[NW_PANEL], total[NW_PANEL];
} nw_softmax;

typedef struct {
    /* As in rows.h. */
    void (*normalize)(const nw_norm *norm, const float *x, float *y);
    void (*normalize_backward)(const nw_norm *norm, const float *x, const float *y_gradient,
                               float *x_gradient, float *weight_gradient, float *bias_gradient);
    void (*activate)(nw_activation activation, int64_t count, const float *x, const float *factor, float *y);
    void (*slope)(nw_activation activation, int64_t count, const float *x, const float *factor, float *y);
    void (*rotate)(int64_t head_dim, const float *rotation, float direction, float *head);
    void (*soft_cap)(int64_t count, float cap, float *x, float *slopes);
    float (*largest)(int64_t count, const float *x);
    float (*exponentiate)(int64_t count, float shift, float *x);
    void (*add_scaled)(int64_t count, float factor, const float *x, float *y);
    void (*subtract_rows)(double *x, int64_t count, const double *rows, int64_t stride, const double *factors,
                          int64_t terms);
    float (*dot)(int64_t count, const float *x, const float *y);
    double (*weighted_squares)(int64_t count, const float *values, const double *weights);
    void (*flag_best)(int64_t groups, int size, int keep, const float *scores, uint8_t *flags);

    void (*multiply)(const nw_product *product);
    bool has_register_tile; /* `multiply` is ours; if not, it and nw_gemm call BLIS */
    int blis_tile_rows;     /* of the BLIS micro-kernel that linear layers prefer to `multiply`, or 0 */

    nw_widen_kernel *widen[NW_ENCODINGS]; /* any may be NULL */
    /* NULL, or panel[NW_PANEL columns, NW_PANEL] from NW_PANEL rows of bf16. What follows in the rows is
     * fetched. */
    void (*widen_to_panel)(const uint16_t *rows, int64_t stride, float *panel);
    /* To the nearest bf16. */
    void (*narrow)(int64_t count, const float *values, uint16_t *halves);
    /* out[columns, rows] from in[rows, columns]. */
    void (*transpose)(int64_t rows, int64_t columns, const float *in, int64_t in_stride, float *out,
                      int64_t out_stride);
    /* out[rows, columns] = factor * in[rows, columns]. */
    void (*copy_scaled)(int64_t rows, int64_t columns, float factor, const float *in, int64_t in_stride,
                        float *out, int64_t out_stride);

    /* These work on one panel[features, NW_PANEL]. */
    void (*gather_panel)(int64_t tokens, int64_t features, const float *const *rows, float *panel);
    /* To each of rows[tokens], from `column` on. */
    void (*scatter_panel)(int64_t tokens, int64_t features, const float *panel, float *const *rows,
                          int64_t column);
    void (*add_bias)(int64_t features, const float *bias, float *panel);
    void (*scale_tokens)(int64_t features, const float *factors, const float *panel, float *out);
    void (*add_scaled_tokens)(int64_t features, const float *factors, const float *panel, float *sums);
    void (*dot_tokens)(int64_t features, const float *panel, const float *other, float *products);
    void (*add_squares)(int64_t features, int64_t tokens, const float *panel, double *sums);

    /* These work on scores[keys, NW_PANEL]. Query i sees keys from earliest[i] to first_query + i. */
    void (*mask)(int32_t first_key, int32_t keys, int32_t first_query, const int32_t *earliest,
                 float *scores);
    /* Turns scores into weights. What was summed under earlier weights must be multiplied by `corrections`.
     */
    void (*fold_scores)(int64_t keys, float scale, float *scores, nw_softmax *softmax, float *corrections);
    /* Turns scores into probabilities, and the gradient of those into the gradient of the scores. */
    void (*unfold_scores)(int64_t keys, float scale, const nw_softmax *softmax, const float *expected,
                          float *scores, float *gradient);
} nw_dense_kernels;
