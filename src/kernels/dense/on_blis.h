/* Products by BLIS itself. */
#pragma once

#include "kernels/gemm.h"

/* As nw_gemm. The first call, or that of nw_blis_description, gives BLIS the kernels of the current tier. */
void nw_blis_gemm(int64_t m, int64_t n, int64_t k, float alpha, nw_view a, nw_view b, float beta, float *c,
                  int64_t c_stride);

/* Such as "BLIS 0.9.0 (skx)". */
const char *nw_blis_description(void);
