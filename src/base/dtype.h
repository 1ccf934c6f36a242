/* The floating-point types in which weights rest. */
#pragma once

#include <string.h>

#include "base/status.h"

typedef enum { NW_F32, NW_F16, NW_BF16, NW_DTYPES } nw_dtype;

static inline int64_t nw_dtype_bytes(nw_dtype dtype)
{
    return dtype == NW_F32 ? 4 : 2;
}

/* "f32", "f16" or "bf16". */
const char *nw_dtype_name(nw_dtype dtype);

static inline uint32_t nw_float_bits(float value)
{
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

static inline float nw_bits_float(uint32_t bits)
{
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static inline float nw_from_bf16(uint16_t half)
{
    return nw_bits_float((uint32_t)half << 16);
}

float nw_from_f16(uint16_t half);

/* Round to nearest, ties to even. A finite value beyond the type's range becomes its largest. */
uint16_t nw_to_bf16(float value);
uint16_t nw_to_f16(float value);

static inline float nw_round_bf16(float value)
{
    return nw_from_bf16(nw_to_bf16(value));
}

/* `stored` is aligned to its element size, and does not overlap `values`. */
void nw_widen(nw_dtype dtype, const void *stored, int64_t count, float *values);
void nw_narrow(nw_dtype dtype, const float *values, int64_t count, void *stored);

bool nw_all_finite(nw_dtype dtype, const void *stored, int64_t count);
