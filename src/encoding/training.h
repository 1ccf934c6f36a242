/* A tensor under fine-tuning, in any encoding. Training works on a master copy, whose trained arrays are f32.
 * Every call is local. */
#pragma once

#include "encoding/tensor.h"

/* False if its encoding has no gradient. The other calls need a layout for which this holds. */
bool nw_layout_can_be_trained(const nw_layout *layout);

/* How many values are trained: codebook and scales, kept weights, or a dense vector. 0 for a dense matrix. */
int64_t nw_trained_count(const nw_layout *layout);

/* Allocates `master`, and leaves it zeroed on failure. */
nw_status nw_master_from_stored(const nw_tensor *stored, nw_tensor *master);
/* The reverse, rounding each value as it will rest. `dtype` is that of the tensor that training began with.
 */
nw_status nw_master_to_stored(const nw_tensor *master, nw_dtype dtype, nw_tensor *stored);

typedef struct {
    float *values; /* borrowed from the master */
    int64_t count;
} nw_trained_array;

/* The trained arrays that are not empty, in the order of the gradient. Returns how many there are. */
int nw_trained_arrays(const nw_tensor *master, nw_trained_array trained[NW_TENSOR_PARTS]);

/* Given gradient[count, columns], that of the widened rows from `first_row` on, adds the gradient of the
 * trained values to sums[nw_trained_count]. Does nothing if that count is 0. */
void nw_add_trained_gradient(const nw_tensor *master, int64_t first_row, int64_t count, const float *gradient,
                             float *sums);
