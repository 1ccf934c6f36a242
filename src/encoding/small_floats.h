/* The floats of one byte that quantized folders have. */
#pragma once

#include "base/dtype.h"

#define NW_LARGEST_E4M3 448.0F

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
