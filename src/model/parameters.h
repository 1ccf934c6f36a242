/* A sublayer's small tensors in f32, for arithmetic that the forward pass and decoding share. Private to this
 * folder. */
#pragma once

#include "model/block.h"

typedef struct {
    const nw_config *config;
    int64_t block;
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
