/* Products by BLIS itself. */
#pragma once

#include "kernels/gemm.h"
#include "kernels/table.h"

/* As nw_gemm. The first call, or that of nw_blis_description, gives BLIS the kernels of the current tier. */
void nw_blis_gemm(int64_t m, int64_t n, int64_t k, float alpha, nw_view a, nw_view b, float beta, float *c,
                  int64_t c_stride);

/* BLIS's micro-kernel, driven directly so that a tile of weights is packed once for many panels of tokens.
 * It takes weights in groups of this many rows, each as [depth, rows]. 0 if this BLIS has none that we know
 * for the current tier. */
int64_t nw_blis_group_rows(void);

/* As nw_dense_kernels.multiply, where `a` holds such groups, each `row_stride` times its rows after the last,
 * and both `a` and `b` are 64-byte aligned. The depth is at most NW_MAX_PATCH_COLUMNS. It reads a little past
 * both, so they must come from nw_alloc. */
void nw_blis_multiply(const nw_product *product);

/* Such as "BLIS 0.9.0 (skx)". */
const char *nw_blis_description(void);
