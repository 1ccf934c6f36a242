/* The floats of a byte or less that quantized folders have. */
#pragma once

#include "base/dtype.h"

#define NW_LARGEST_E4M3 448.0F
#define NW_LARGEST_E2M1 6.0F

enum { NW_MXFP4_GROUP = 32, NW_MXFP4_BYTES = 1 + NW_MXFP4_GROUP / 2, NW_NVFP4_GROUP = 16 };

/* The format has no infinity, and one NaN of each sign. */
static inline bool nw_is_e4m3_nan(uint8_t code)
{
    return (code & 127) == 127;
}

/* [256], by code. */
const float *nw_e4m3_values(void);

/* 2^(code - 127). The code for NaN gives infinity. */
static inline float nw_from_e8m0(uint8_t code)
{
    return nw_bits_float(code ? (uint32_t)code << 23 : 1U << 22);
}

extern const float nw_e2m1_values[16];

/* The nearest float of so many bits of mantissa that is at most `largest`, with ties to even. Below
 * `least_normal` they are evenly spaced. */
static inline float nw_nearest_small_float(float x, int mantissa_bits, float least_normal, float largest)
{
    const uint32_t dropped = 23 - (uint32_t)mantissa_bits, sign = nw_float_bits(x) & 0x80000000U;
    float size = nw_bits_float(nw_float_bits(x) ^ sign);
    size = size < largest ? size : largest;
    /* Adding this leaves no more bits than the format has at that size. */
    const float rounder = nw_bits_float(
        (nw_float_bits(size > least_normal ? size : least_normal) & 0x7F800000U) + (dropped << 23));
    return nw_bits_float(nw_float_bits((size + rounder) - rounder) | sign);
}

static inline float nw_nearest_e4m3(float x)
{
    return nw_nearest_small_float(x, 3, 0x1p-6F, NW_LARGEST_E4M3);
}

static inline float nw_nearest_e2m1(float x)
{
    return nw_nearest_small_float(x, 1, 1, NW_LARGEST_E2M1);
}

/* Of a value that e4m3 has. */
static inline uint8_t nw_e4m3_code(float value)
{
    const uint32_t size = nw_float_bits(value) & 0x7FFFFFFFU;
    const uint32_t code = nw_bits_float(size) < 0x1p-6F ? (uint32_t)(int)(nw_bits_float(size) * 0x1p9F)
                                                        : (size >> 20) - (120 << 3);
    return (uint8_t)(code | (nw_float_bits(value) >> 24 & 0x80));
}
