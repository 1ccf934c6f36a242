/* Matrix-vector products straight from packed weights. */
#pragma once

#include "encoding/tensor.h"

typedef struct nw_packed nw_packed;

/* Takes over the arrays of a checked tensor, even on failure, and leaves it zeroed. They may be rearranged
 * for the current tier, at about the same size; the matrix then stays on that tier. */
nw_status nw_packed_create(nw_tensor *tensor, nw_packed **matrix);
/* Harmless on NULL. */
void nw_packed_release(nw_packed *matrix);

const nw_layout *nw_packed_layout(const nw_packed *matrix);
/* The tensor that was taken over if it is dense, else NULL. */
const nw_tensor *nw_packed_dense(const nw_packed *matrix);
/* The memory that its arrays take. */
int64_t nw_packed_bytes(const nw_packed *matrix);

/* y[rows] = matrix x[columns], on all OpenMP threads; the bits do not depend on their number. Any number of
 * threads may multiply by one matrix at once. Fails only for lack of memory. */
nw_status nw_matvec(const nw_packed *matrix, const float *x, float *y);
