/* Arithmetic on one row of activations, on the calling thread and the current tier. An output may be the same
 * array as an input. */
#pragma once

#include "encoding/tensor.h"

typedef enum { NW_RMS_NORM, NW_LAYER_NORM } nw_norm_kind;

typedef enum {
    NW_SILU,
    NW_GELU_TANH,
    NW_GELU_ERF,
    NW_QUICK_GELU,
    NW_RELU,
    NW_SQUARED_RELU,
    NW_SIGMOID,
    NW_ACTIVATIONS
} nw_activation;

typedef struct {
    nw_norm_kind kind;
    float epsilon;
    int64_t width;
    const float *weight; /* [width], or NULL for ones */
    const float *bias;   /* [width], or NULL */
} nw_norm;

void nw_normalize_row(const nw_norm *norm, const float *x, float *y);

/* Sets x_gradient, and adds to weight_gradient and bias_gradient unless both are NULL. Each is [width]. */
void nw_normalize_row_backward(const nw_norm *norm, const float *x, const float *y_gradient,
                               float *x_gradient, float *weight_gradient, float *bias_gradient);

/* y = activation(x) * factor, or activation(x) when `factor` is NULL. */
void nw_activate(nw_activation activation, int64_t count, const float *x, const float *factor, float *y);

/* y = activation'(x) * factor. */
void nw_activation_slope(nw_activation activation, int64_t count, const float *x, const float *factor,
                         float *y);

/* RoPE on one head, in place. rotation[head_dim] is the cosines and then the sines. `direction` is 1, or -1
 * for the transposed map. */
void nw_rotate(int64_t head_dim, const float *rotation, float direction, float *head);

/* x = cap * tanh(x / cap). `slopes`, unless NULL, receives the derivative at each. */
void nw_soft_cap(int64_t count, float cap, float *x, float *slopes);

/* The largest of count >= 1 values. */
float nw_largest(int64_t count, const float *x);

/* x = exp(x - shift), for a shift no less than any x. Returns the sum. */
float nw_exponentiate(int64_t count, float shift, float *x);

/* y += factor * x. */
void nw_add_scaled(int64_t count, float factor, const float *x, float *y);

/* x[i] -= factors[k * stride] * rows[k * stride + i], for each k in turn. x is apart from both. */
void nw_subtract_rows(double *x, int64_t count, const double *rows, int64_t stride, const double *factors,
                      int64_t terms);

float nw_dot(int64_t count, const float *x, const float *y);

/* The sum of weights[j] * values[j]^2. */
double nw_weighted_squares(int64_t count, const float *values, const double *weights);

/* Sets flags[groups * size] to 1 for the best `keep` scores of each group, the earlier among equals, else to
 * 0. */
void nw_flag_best(int64_t groups, int size, int keep, const float *scores, uint8_t *flags);

/* A row of a tensor as f32. It may overwrite NW_ROW_SLACK floats past the row's end. */
enum { NW_ROW_SLACK = 32 };
void nw_widen_row(const nw_tensor *tensor, int64_t row, float *out);
