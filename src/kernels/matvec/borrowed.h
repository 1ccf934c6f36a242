/* A packed matrix over arrays that are someone else's, such as PyTorch's or a mapped file's. They lie as in a
 * shard, and nothing past their ends may be read. Every call is local, and uses all OpenMP threads. */
#pragma once

#include "encoding/tensor.h"

typedef struct nw_borrowed nw_borrowed;

/* stored[count] are the arrays that a shard would hold for a possible layout, in order. They must outlive the
 * matrix and stay unchanged. NW_BAD_INPUT, with `name` in the message, if they have other sizes or fail
 * nw_tensor_check. */
nw_status nw_borrowed_create(const char *name, const nw_layout *layout, const nw_span *stored, int count,
                             nw_borrowed **matrix);
/* Harmless on NULL. */
void nw_borrowed_release(nw_borrowed *matrix);

/* y[tokens, rows] from x[tokens, columns], without unpacking: for a few tokens. */
nw_status nw_borrowed_multiply(const nw_borrowed *matrix, int64_t tokens, const float *x, float *y);

/* Rows [first, first + count) into out[count, stride], whose stride is a multiple of 32 and at least the
 * columns. NW_BAD_INPUT otherwise, or if the matrix lacks those rows. */
nw_status nw_borrowed_widen(const nw_borrowed *matrix, int64_t first, int64_t count, float *out,
                            int64_t stride);
