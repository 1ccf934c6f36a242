/* This folder holds each dense kernel once, for every tier. A tier's file includes its own header of
 * kernels/vector first. */
#pragma once

#include <math.h>

#include "kernels/table.h"
#include "kernels/vector/specialize.h"

enum { PANEL_VECTORS = NW_PANEL / LANES, LINE_FLOATS = 16 };

static inline vector load_up_to(const float *from, int64_t count)
{
    return count >= LANES ? load(from) : load_few(from, count);
}

static inline void store_up_to(float *to, int64_t count, vector value)
{
    if (count >= LANES)
        store(to, value);
    else
        store_few(to, count, value);
}

/* Zero in the lanes from `count` on. */
static inline vector keep_up_to(int64_t count, vector value)
{
    static const float numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return count >= LANES ? value : where_less(load(numbers), splat((float)count), value, splat(0));
}

/* exp(x) for x <= 0, within two units in the last place. NaN stays NaN. Results under 1e-26 become zero,
 * which keeps slow subnormal numbers out of the products that follow. */
static inline vector exp_negative(vector x)
{
    const vector lowest = splat(-60);
    vector clamped = maximum(lowest, x);
    vector exponent = nearest_integer(clamped * splat(1.44269504F));
    /* ln 2 in two parts, the first so short that its multiples are exact. */
    vector rest = multiply_add(exponent, splat(-0.693359375F), clamped);
    rest = multiply_add(exponent, splat(2.12194440e-4F), rest);
    vector series = multiply_add(rest, splat(1.0F / 5040), splat(1.0F / 720));
    series = multiply_add(series, rest, splat(1.0F / 120));
    series = multiply_add(series, rest, splat(1.0F / 24));
    series = multiply_add(series, rest, splat(1.0F / 6));
    series = multiply_add(series, rest, splat(0.5F));
    series = multiply_add(series, rest, splat(1));
    series = multiply_add(series, rest, splat(1));
    return where_less(x, lowest, splat(0), times_power_of_two(series, exponent));
}
