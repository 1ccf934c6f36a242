/* The linear recurrence of Gated DeltaNet and Mamba-2. Each head has a state S[key_dim, value_dim], and for
 * each token in turn
 *
 *     S = decay * S;   S += strength * key (value - S^T key)^T;   output = S^T query,
 *
 * where the term S^T key, the delta rule's correction, is optional. Threads, bits and stops are as for linear
 * layers. */
#pragma once

#include "kernels/dense/attention.h"

/* Consecutive heads share their queries and keys. */
typedef struct {
    int64_t heads, key_heads, key_dim, value_dim;
    bool corrects;
} nw_scan_shape;

/* `decays` and `strengths` have one feature for each head. A decay is from 0 to 1, and 0 starts a sequence.
 */
typedef struct {
    nw_heads queries, keys, values;
    nw_panels decays, strengths;
} nw_scan_inputs;

typedef struct {
    nw_scan_shape shape;
    int64_t tokens;
    nw_scan_inputs inputs;
} nw_scan;

/* One token of one head. */
typedef struct {
    const float *query, *key, *value;
    float decay, strength;
} nw_scan_token;

/* The plain form, on the calling thread. It brings `state` up to date, and sets error[value_dim] to the
 * bracket above and output[value_dim]. */
void nw_scan_step(const nw_scan_shape *shape, nw_scan_token token, float *state, float *error, float *output);

/* Heads [first_head, end_head) from zero states, a panel at a time, as matrix products. `output` is apart
 * from the inputs. */
int64_t nw_scan_scratch_floats(const nw_scan_shape *shape);
nw_status nw_scan_forward(const nw_scan *scan, int64_t first_head, int64_t end_head, nw_heads output,
                          const nw_scratch *scratch);

/* For all heads. gradients.decays is with respect to the decays' logarithms. The padding of every gradient is
 * set to zero. */
int64_t nw_scan_backward_scratch_floats(const nw_scan_shape *shape, int64_t tokens);
nw_status nw_scan_backward(const nw_scan *scan, nw_heads output_gradient, nw_scan_inputs gradients,
                           const nw_scratch *scratch);
