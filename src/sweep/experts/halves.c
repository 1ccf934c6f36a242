#include "sweep/experts/halves.h"

#include "base/dtype.h"

enum { MANTISSA_BITS = 23, DROPPED_BITS = 13, EXPONENTS = 32, SIGN = 0x8000 };

/* Cutting off the dropped bits then rounds to the nearest. It is signed, since SSE2 compares only so. */
static inline int32_t raised_magnitude(float value)
{
    const int32_t magnitude = (int32_t)(nw_float_bits(value) & 0x7FFFFFFFU), quiet_nan = 0x7FC00000;
    return (magnitude > 0x7F800000 ? quiet_nan : magnitude) + (1 << (DROPPED_BITS - 1));
}

static void narrow_run(const float *restrict values, int64_t count, uint16_t *restrict halves)
{
    int32_t largest = 0;
    for (int64_t i = 0; i < count; i++) {
        const int32_t magnitude = raised_magnitude(values[i]);
        largest = magnitude > largest ? magnitude : largest;
    }
    *halves = (uint16_t)nw_max((largest >> MANTISSA_BITS) - (EXPONENTS - 1), 0);
    const int32_t least = *halves++ << MANTISSA_BITS;
    for (int64_t i = 0; i < count; i++) {
        const int32_t above = raised_magnitude(values[i]) - least;
        halves[i] = (uint16_t)((uint32_t)(above > 0 ? above : 0) >> DROPPED_BITS |
                               (nw_float_bits(values[i]) >> 16 & SIGN));
    }
}

static void widen_run(const uint16_t *restrict halves, int64_t count, float *restrict values)
{
    const uint32_t least = (uint32_t)*halves++ << MANTISSA_BITS;
    for (int64_t i = 0; i < count; i++) {
        const uint32_t half = halves[i], above = (half & (SIGN - 1)) << DROPPED_BITS;
        values[i] = nw_bits_float((above ? above + least : 0) | (half & SIGN) << 16);
    }
}

void nw_to_halves(const float *values, int64_t count, uint16_t *halves)
{
    for (int64_t done = 0; done < count; done += NW_HALVES_RUN)
        narrow_run(values + done, nw_min(NW_HALVES_RUN, count - done), halves + nw_halves_for(done));
}

void nw_from_halves(const uint16_t *halves, int64_t count, float *values)
{
    for (int64_t done = 0; done < count; done += NW_HALVES_RUN)
        widen_run(halves + nw_halves_for(done), nw_min(NW_HALVES_RUN, count - done), values + done);
}
