/* GEMM in f32: in our own register tiles on the vector tiers, and by BLIS on every other CPU. */
#pragma once

#include "base/status.h"
#include "kernels/precision.h"

/* Element (i, j) is data[i * row_stride + j * column_stride]; one of the strides is 1. */
typedef struct {
    const float *data;
    int64_t row_stride, column_stride;
} nw_view;

static inline nw_view nw_row_major(const float *data, int64_t stride)
{
    return (nw_view){data, stride, 1};
}

/* The transpose of a row-major matrix. */
static inline nw_view nw_transposed(const float *data, int64_t stride)
{
    return (nw_view){data, 1, stride};
}

/* c[m, n] = alpha * a[m, k] b[k, n] + beta * c, with c row-major and not read when beta is 0.
 * Runs on the calling thread; any number of threads may call it at once. An element's bits depend on its row
 * of a, its column of b, k, alpha, beta and the tier alone: not on m, n, its place or the orientations. */
void nw_gemm(int64_t m, int64_t n, int64_t k, float alpha, nw_view a, nw_view b, float beta, float *c,
             int64_t c_stride);

/* The same bits, over all OpenMP threads.
 * NW_STOPPED leaves c unfinished. */
nw_status nw_gemm_threaded(int64_t m, int64_t n, int64_t k, float alpha, nw_view a, nw_view b, float beta,
                           float *c, int64_t c_stride);

/* The most memory that one thread's products keep resident. */
int64_t nw_gemm_thread_bytes(void);

/* What does the products on this tier, for the log: for BLIS, its version and kernel set. */
const char *nw_gemm_description(void);
