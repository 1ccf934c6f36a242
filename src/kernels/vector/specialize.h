/* Compiling one loop for each constant that it is called with. Include a tier's primitives first. */
#pragma once

#include "base/dtype.h"

/* Callers pass constants for types and widths, so that each use compiles to a loop of its own. */
#ifdef __SANITIZE_ADDRESS__ /* where so many copies are slow to compile */
#define SPECIALIZED static inline
#else
#define SPECIALIZED static inline __attribute__((always_inline))
#endif

/* Calls loop(dtype, ...) with a constant dtype. */
#define FOR_DTYPE(dtype, loop, ...)                                                                          \
    ((dtype) == NW_BF16  ? loop(NW_BF16, __VA_ARGS__)                                                        \
     : (dtype) == NW_F16 ? loop(NW_F16, __VA_ARGS__)                                                         \
                         : loop(NW_F32, __VA_ARGS__))

/* LANES values from element `at` on, as f32. */
SPECIALIZED vector load_stored(nw_dtype dtype, const void *values, int64_t at)
{
    if (dtype == NW_F32)
        return load((const float *)values + at);
    const uint16_t *halves = (const uint16_t *)values + at;
    return dtype == NW_BF16 ? load_bf16(halves) : load_f16(halves);
}
