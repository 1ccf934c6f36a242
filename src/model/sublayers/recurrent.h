/* What the passes of Gated DeltaNet and Mamba-2 share. Both project the stream, take the queries, keys and
 * values through a short convolution, scan them (kernels/dense/scan.h), and gate and norm the outcome.
 *
 * DeltaNet scales its queries and keys to unit length, and norms each head before the gate. Mamba-2 calls
 * them C and B, adds a share of each value to its output, and norms each group of heads after the gate.
 * Private to this folder. */
#pragma once

#include "model/sublayers/convolution.h"
#include "model/sublayers/sublayer.h"

enum { IN, GATE_IN, OUT, STRENGTH_IN, STEP_IN, TAPS, TAP_BIAS, STEP_BIAS, LOG_RATE, SKIP, NORM };

/* Where each part starts among a token's features, or among their gradients. The projections come first. */
typedef struct {
    int64_t channels, width;       /* of the convolution, and of all the values */
    int64_t queries, keys, values; /* among the channels */
    int64_t raw, gates, steps, raw_strengths, projected;
    int64_t decays, strengths, convolved, activated, unscaled, scanned, between, result, end;
} nw_recurrent_places;

/* Unless they are kept, later parts take the places of earlier ones. */
nw_recurrent_places nw_place_recurrence(const nw_config *config, bool keeps);

nw_convolution nw_recurrent_convolution(const nw_parameters *own, const nw_recurrent_places *at);

/* One head's decay and strength, with their slopes: the first's logarithm along the raw step, and the
 * second along its raw input, which in Mamba-2 is that step too. */
typedef struct {
    float decay, strength, decay_slope, strength_slope;
} nw_head_rates;

nw_head_rates nw_rates_of_head(const nw_parameters *own, int64_t head, float raw_step, float raw_strength);

/* DeltaNet's scaling of one head of queries or keys, as a norm whose weight[key_dim] this fills in. */
nw_norm nw_unit_length(const nw_config *config, bool of_queries, float *weight);

/* The norm of the outputs of one run of features, which are `norm.width` apart. */
nw_norm nw_output_norm(const nw_parameters *own, int64_t run);

nw_decode_needs nw_recurrent_decode_needs(const nw_config *config, int64_t block, int64_t capacity);
nw_status nw_recurrent_decode(const nw_decoding *batch, const float *normed, float *change);
