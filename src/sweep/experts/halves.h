/* Floats in 16 bits each, with f16's precision and f32's range. They go in runs, each after one more half
 * that holds its least exponent. A value under 2^-30 of its run's largest may become zero, and one that is
 * not finite stays so. All calls are local. */
#pragma once

#include "base/numbers.h"

enum { NW_HALVES_RUN = 4096 };

/* How many halves hold so many values. */
static inline int64_t nw_halves_for(int64_t values)
{
    return values + nw_ceil_div(values, NW_HALVES_RUN);
}

void nw_to_halves(const float *values, int64_t count, uint16_t *halves);
void nw_from_halves(const uint16_t *halves, int64_t count, float *values);
