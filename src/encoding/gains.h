/* Gains: the logarithms of factors on the real numbers that a matrix stores. They change no code, no mask and
 * no size. Every call is local. */
#pragma once

#include "encoding/tensor.h"

/* A weight is multiplied by the gains of its row, its span, its column and its place in the codebook, as far
 * as the encoding has numbers to fold those into. A span is a run of a row's blocks. */
typedef enum {
    NW_ROW_GAINS,
    NW_SPAN_GAINS,
    NW_MINIMUM_GAINS, /* of a span: on its blocks' minimums alone */
    NW_COLUMN_GAINS,
    NW_CODEBOOK_GAINS,
    NW_GAIN_KINDS
} nw_gain_kind;

/* The gains of a matrix are one array, kind after kind. Those of spans go row by row. */
typedef struct {
    int64_t span, spans;              /* columns in one, and how many a row has */
    int64_t first[NW_GAIN_KINDS + 1]; /* the last is their count */
} nw_gain_layout;

/* Without any gains for a matrix that is dense, or as its quantized source had it. */
nw_gain_layout nw_lay_out_gains(const nw_layout *layout);

static inline int64_t nw_gains_of_kind(const nw_gain_layout *gains, nw_gain_kind kind)
{
    return gains->first[kind + 1] - gains->first[kind];
}

/* In place, on all OpenMP threads. Each number is rounded as it will rest, and gains of 0 change no bit.
 * Fails only for lack of memory. */
nw_status nw_fold_gains(nw_tensor *tensor, const float *gains);

/* The gradients of the gains that touch one row. The first three are set, and the rest are added to. */
typedef struct {
    float *of_kind[NW_GAIN_KINDS];
} nw_row_gradients;

/* The chain rule for one row of a folded tensor, given weights[columns], which it overwrites, and their
 * gradient. */
void nw_gain_gradients(const nw_tensor *tensor, const nw_gain_layout *gains, int64_t row, float *weights,
                       const float *gradient, const nw_row_gradients *out);
