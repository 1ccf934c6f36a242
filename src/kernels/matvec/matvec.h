/* Matrix-vector products straight from packed weights. */
#pragma once

#include "encoding/tensor.h"

typedef struct nw_packed nw_packed;

/* Takes over the arrays of a checked tensor, even on failure, and leaves it zeroed. They may be rearranged
 * for the current tier, at about the same size; the matrix then stays on that tier. */
nw_status nw_packed_create(nw_tensor *tensor, nw_packed **matrix);

/* NW_ROUNDED lets a tier round to 8 bits where it is faster for it: each short run of the input, a codebook,
 * and dense weights. Sparse matrices stay exact. */
typedef enum { NW_EXACT, NW_ROUNDED } nw_matvec_rounding;

/* nw_packed_create is this with NW_EXACT. Under NW_ROUNDED, the IQ2 and IQ3 types grow to 3.6 and 4.3 bits a
 * weight. */
nw_status nw_packed_create_with(nw_tensor *tensor, nw_matvec_rounding rounding, nw_packed **matrix);
/* For a checked tensor whose arrays stay its owner's, and outlive the matrix. They are read as they lie,
 * which is exact. */
nw_status nw_packed_borrow(const nw_tensor *tensor, nw_packed **matrix);

/* Whether the current tier would use NW_ROUNDED on such a matrix. */
bool nw_would_round(const nw_layout *layout);
/* Harmless on NULL. */
void nw_packed_release(nw_packed *matrix);

const nw_layout *nw_packed_layout(const nw_packed *matrix);
/* The tensor that was taken over if it is dense and was not rounded, else NULL. */
const nw_tensor *nw_packed_dense(const nw_packed *matrix);
/* The memory that its arrays take. */
int64_t nw_packed_bytes(const nw_packed *matrix);

/* y[rows] = matrix x[columns], on all OpenMP threads; the bits do not depend on their number. Any number of
 * threads may multiply by one matrix at once. Fails only for lack of memory. */
nw_status nw_matvec(const nw_packed *matrix, const float *x, float *y);

/* The same bits for each of any number of inputs, 32 to a pass over the matrix. The strides are in floats. */
nw_status nw_matvecs(const nw_packed *matrix, int64_t tokens, const float *x, int64_t x_stride, float *y,
                     int64_t y_stride);
