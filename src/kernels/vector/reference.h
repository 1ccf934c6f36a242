/* The vector primitives in plain C, with one lane. Each tier's header defines the same names, and kernels are
 * written once over them. A `vector` is LANES floats with C's arithmetic operators, `words` are as many
 * 32-bit integers, and `doubles` is a register of partial sums. No load or store needs alignment. */
#pragma once

#include <math.h>

#include "base/dtype.h"

typedef float vector;
typedef uint32_t words;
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

/* These two touch the first count <= LANES lanes alone; the others load as zero. */
static inline vector load_few(const float *from, int64_t count)
{
    return count ? *from : 0;
}

static inline void store_few(float *to, int64_t count, vector value)
{
    if (count)
        *to = value;
}

static inline vector load_bf16(const uint16_t *from)
{
    return nw_from_bf16(*from);
}

static inline vector load_f16(const uint16_t *from)
{
    return nw_from_f16(*from);
}

/* Moves the first lanes to where the mask has a bit, and zeroes the others. */
static inline vector spread(vector packed, unsigned mask)
{
    return mask ? packed : 0;
}

/* The vector tiers round once. */
static inline vector multiply_add(vector a, vector b, vector c)
{
    return a * b + c;
}

/* These two give b when either is NaN. */
static inline vector maximum(vector a, vector b)
{
    return a > b ? a : b;
}

static inline vector minimum(vector a, vector b)
{
    return a < b ? a : b;
}

static inline vector square_root(vector x)
{
    return sqrtf(x);
}

/* Each index is below 8. */
static inline vector pick_entry(const float table[8], words index)
{
    return table[index];
}

static inline vector where_less(vector a, vector b, vector then, vector otherwise)
{
    return a < b ? then : otherwise;
}

static inline vector nearest_integer(vector x)
{
    return rintf(x);
}

/* For whole exponents from -126 to 0. */
static inline vector times_power_of_two(vector x, vector exponent)
{
    return x * exp2f(exponent);
}

static inline float sum_lanes(vector x)
{
    return x;
}

/* Adds LANES vectors in the order in which sum_lanes adds lanes. It may overwrite them. */
static inline vector sum_as_lanes(const vector parts[LANES])
{
    return parts[0];
}

/* Adds the squares of all lanes, in double precision. */
static inline doubles add_lane_squares(vector x, doubles sums)
{
    return sums + (double)x * x;
}

static inline double sum_doubles(doubles x)
{
    return x;
}

/* Transposes LANES vectors in place. */
static inline void transpose_lanes(const vector rows[LANES])
{
    (void)rows;
}
