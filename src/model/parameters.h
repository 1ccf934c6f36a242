/* A sublayer's small tensors in f32, for arithmetic that the forward pass and decoding share. Private to this
 * folder. */
#pragma once

#include <math.h>

#include "kernels/dense/panels.h"
#include "model/block.h"

/* A tensor that is never compressed. It is a vector without rows, and absent without columns. */
typedef struct {
    nw_slot_use use;
    const char *kind;
    int64_t rows, columns;
    bool is_bias;
} nw_exact_tensor;

typedef struct {
    const nw_config *config;
    int64_t block; /* negative before the head */
    /* By role: its norms' weights, ready to multiply by, its routers and its other parameters. NULL for a
     * matrix, and for a tensor that is absent. */
    const float *values[NW_MAX_ROLES];
} nw_parameters;

/* values[rows, columns] of a tensor that is not a matrix. */
void nw_widen_slot(const nw_config *config, const nw_slot *slot, const nw_tensor *tensor, float *values);

/* Widens them into room[config->most_widened_floats]. */
nw_parameters nw_widen_parameters(const nw_config *config, const nw_block *block, const nw_sublayer *sublayer,
                                  float *room);

/* Some floats of every token. Those of token t start at data + t * stride. */
typedef struct {
    float *data;
    int64_t stride;
} nw_rows;

static inline float *nw_row_at(nw_rows rows, int64_t token)
{
    return rows.data + token * rows.stride;
}

/* The floats from `first` on. */
static inline nw_rows nw_rows_from(nw_rows rows, int64_t first)
{
    return (nw_rows){rows.data + first, rows.stride};
}

/* y[tokens, outputs] = x[tokens, inputs] weights[outputs, inputs]^T, on all threads. Of several tokens, one's
 * bits do not depend on the others. */
nw_status nw_rows_times(int64_t tokens, nw_rows x, const float *weights, int64_t outputs, int64_t inputs,
                        nw_rows y);

/* The transposed product, x_gradient[tokens, inputs] from y_gradient[tokens, outputs], which is set or added
 * to. */
nw_status nw_rows_times_back(int64_t tokens, nw_rows y_gradient, const float *weights, int64_t outputs,
                             int64_t inputs, bool adds, nw_rows x_gradient);

/* Adds `width` features of panels to rows, on all threads. */
void nw_add_panels_to_rows(int64_t tokens, int64_t width, nw_panels panels, nw_rows rows);

/* The model's norm with the weight in that role, or without a weight if the role is absent. */
static inline nw_norm nw_role_norm(const nw_parameters *own, int role, int64_t width)
{
    return nw_config_norm(own->config, width, own->values[role], NULL);
}

/* Norms each residual stream of a token by its own part of the weight in `role`. The second call turns the
 * gradient of the result into that of `x`. */
void nw_normalize_streams(const nw_parameters *own, int role, const float *x, float *y);
void nw_normalize_streams_backward(const nw_parameters *own, int role, const float *x, float *gradient);

static inline void nw_scale_row(int64_t count, float factor, float *row)
{
#pragma omp simd
    for (int64_t j = 0; j < (factor == 1 ? 0 : count); j++)
        row[j] *= factor;
}

static inline float nw_sigmoid(float x)
{
    return 1 / (1 + expf(-x));
}

static inline float nw_softplus(float x)
{
    return x > 20 ? x : log1pf(expf(x));
}
