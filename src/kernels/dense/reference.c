/* The dense kernels in plain C, a value at a time, with BLIS for products. lanes.h says what each primitive
 * does. */
#include <math.h>

#include "kernels/dense/on_blis.h"
#include "kernels/dense/table.h"

typedef float vector;
typedef double doubles;
enum { LANES = 1 };

static inline vector splat(float value)
{
    return value;
}

static inline vector load(const float *from)
{
    return *from;
}

static inline void store(float *to, vector value)
{
    *to = value;
}

static inline vector load_few(const float *from, int64_t count)
{
    return count ? *from : 0;
}

static inline void store_few(float *to, int64_t count, vector value)
{
    if (count)
        *to = value;
}

static inline vector multiply_add(vector a, vector b, vector c)
{
    return a * b + c;
}

static inline vector maximum(vector a, vector b)
{
    return a > b ? a : b;
}

static inline vector where_less(vector a, vector b, vector then, vector otherwise)
{
    return a < b ? then : otherwise;
}

static inline vector nearest_integer(vector x)
{
    return rintf(x);
}

static inline vector times_power_of_two(vector x, vector exponent)
{
    return x * exp2f(exponent);
}

static inline float sum_lanes(vector x)
{
    return x;
}

static inline doubles add_lane_squares(vector x, doubles sums)
{
    return sums + (double)x * x;
}

static inline double sum_doubles(doubles x)
{
    return x;
}

static inline void transpose_lanes(const vector rows[LANES])
{
    (void)rows;
}

#include "kernels/dense/lanes_table.h"

static void multiply(const nw_product *product)
{
    bool runs_adjoin = product->run_stride == NW_PANEL * product->depth_stride;
    int64_t step = runs_adjoin ? product->depth : NW_PANEL;
    for (int64_t k = 0; k < product->depth; k += step) {
        nw_view a = {product->a + k / NW_PANEL * product->run_stride, product->row_stride,
                     product->depth_stride};
        nw_blis_gemm(product->rows, NW_PANEL, nw_min(step, product->depth - k), 1, a,
                     nw_row_major(product->b + k * NW_PANEL, NW_PANEL), product->accumulate || k > 0 ? 1 : 0,
                     product->c, product->c_stride);
    }
}

const nw_dense_kernels nw_dense_reference = {LANE_KERNELS, .multiply = multiply};
