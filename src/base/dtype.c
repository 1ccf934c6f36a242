#include "base/dtype.h"

const char *nw_dtype_name(nw_dtype dtype)
{
    static const char *const names[NW_DTYPES] = {"f32", "f16", "bf16"};
    return names[dtype];
}

/* Without branches or subnormal arithmetic, so that a loop of these vectorizes and never stalls. */
static inline float widen_f16(uint16_t half)
{
    uint32_t magnitude = half & 0x7FFFU;
    uint32_t is_small = -(uint32_t)(magnitude < 0x400), is_special = -(uint32_t)(magnitude >= 0x7C00);
    uint32_t normal = ((magnitude << 13) + (112U << 23)) | (is_special & 0x7F800000U);
    uint32_t small = nw_float_bits((float)(int32_t)magnitude * 0x1p-24F);
    return nw_bits_float((small & is_small) | (normal & ~is_small) | (uint32_t)(half & 0x8000) << 16);
}

float nw_from_f16(uint16_t half)
{
    return widen_f16(half);
}

uint16_t nw_to_bf16(float value)
{
    uint32_t bits = nw_float_bits(value), magnitude = bits & 0x7FFFFFFFU;
    uint32_t rounded = (magnitude + 0x7FFF + (magnitude >> 16 & 1)) >> 16;
    rounded = rounded > 0x7F7F ? 0x7F7F : rounded;
    rounded = magnitude == 0x7F800000U ? 0x7F80 : rounded;
    rounded = magnitude > 0x7F800000U ? 0x7FC0 : rounded;
    return (uint16_t)(rounded | (bits >> 16 & 0x8000));
}

uint16_t nw_to_f16(float value)
{
    uint32_t bits = nw_float_bits(value), magnitude = bits & 0x7FFFFFFFU, rounded;
    if (magnitude >= 0x7F800000U) {
        rounded = magnitude == 0x7F800000U ? 0x7C00 : 0x7E00;
    } else if (magnitude < 113U << 23) {
        /* Adding 0.5 leaves the value in units of 2^-24, rounded by the hardware. */
        rounded = nw_float_bits(nw_bits_float(magnitude) + 0.5F) - nw_float_bits(0.5F);
    } else {
        rounded = (magnitude - (112U << 23) + 0xFFF + (magnitude >> 13 & 1)) >> 13;
        rounded = rounded > 0x7BFF ? 0x7BFF : rounded;
    }
    return (uint16_t)(rounded | (bits >> 16 & 0x8000));
}

void nw_widen(nw_dtype dtype, const void *restrict stored, int64_t count, float *restrict values)
{
    const uint16_t *halves = stored;
    if (dtype == NW_F32)
        memcpy(values, stored, (size_t)count * sizeof *values);
    else if (dtype == NW_BF16)
        for (int64_t i = 0; i < count; i++)
            values[i] = nw_from_bf16(halves[i]);
    else
        for (int64_t i = 0; i < count; i++)
            values[i] = widen_f16(halves[i]);
}

void nw_narrow(nw_dtype dtype, const float *restrict values, int64_t count, void *restrict stored)
{
    uint16_t *halves = stored;
    if (dtype == NW_F32)
        memcpy(stored, values, (size_t)count * sizeof *values);
    else if (dtype == NW_BF16)
        for (int64_t i = 0; i < count; i++)
            halves[i] = nw_to_bf16(values[i]);
    else
        for (int64_t i = 0; i < count; i++)
            halves[i] = nw_to_f16(values[i]);
}

static bool all_finite(nw_dtype dtype, const void *stored, int64_t count)
{
    if (dtype == NW_F32) {
        const float *values = stored;
        uint32_t special = 0;
        for (int64_t i = 0; i < count; i++)
            special |= (nw_float_bits(values[i]) & 0x7F800000U) == 0x7F800000U;
        return !special;
    }
    const uint16_t *halves = stored, exponent = dtype == NW_F16 ? 0x7C00 : 0x7F80;
    uint16_t special = 0;
    for (int64_t i = 0; i < count; i++)
        special |= (halves[i] & exponent) == exponent;
    return !special;
}

bool nw_all_finite(nw_dtype dtype, const void *stored, int64_t count)
{
    enum { PIECE = 1 << 20 };
    if (count <= PIECE)
        return all_finite(dtype, stored, count);
    bool finite = true;
#pragma omp parallel for schedule(static) reduction(&& : finite)
    for (int64_t done = 0; done < count; done += PIECE)
        finite = finite && all_finite(dtype, (const char *)stored + done * nw_dtype_bytes(dtype),
                                      count - done < PIECE ? count - done : PIECE);
    return finite;
}
