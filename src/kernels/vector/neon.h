/* The vector primitives on 64-bit Arm's NEON. reference.h says what each does. */
#pragma once

#include <arm_neon.h>
#include <stdint.h>

typedef float32x4_t vector;
typedef uint32x4_t words;
typedef float64x2_t doubles;
enum { LANES = 4 };

/* The four byte indices that fetch a lane in a table look-up. Those of a lane past the table fetch zero. */
#define LANE_BYTES(lane) (0x03020100U + 0x04040404U * (lane))

static inline words shuffle_words(words from, const uint32_t bytes[LANES])
{
    return (words)vqtbl1q_u8((uint8x16_t)from, (uint8x16_t)vld1q_u32(bytes));
}

static inline vector splat(float value)
{
    return vdupq_n_f32(value);
}

static inline vector load(const float *from)
{
    return vld1q_f32(from);
}

static inline void store(float *to, vector value)
{
    vst1q_f32(to, value);
}

static inline vector load_few(const float *from, int64_t count)
{
    if (count >= LANES)
        return load(from);
    return (vector){count > 0 ? from[0] : 0, count > 1 ? from[1] : 0, count > 2 ? from[2] : 0, 0};
}

static inline void store_few(float *to, int64_t count, vector value)
{
    if (count >= LANES) {
        store(to, value);
        return;
    }
#pragma GCC unroll 3
    for (int lane = 0; lane < LANES - 1; lane++)
        if (lane < count)
            to[lane] = value[lane];
}

static inline vector load_bf16(const uint16_t *from)
{
    return (vector)vshll_n_u16(vld1_u16(from), 16);
}

static inline vector load_f16(const uint16_t *from)
{
    return vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16(from)));
}

static inline vector spread(vector packed, unsigned mask)
{
#define SOURCE(bits, lane) LANE_BYTES((bits)&1 << (lane) ? __builtin_popcount((bits) % (1 << (lane))) : LANES)
#define SOURCES(bits) {SOURCE(bits, 0), SOURCE(bits, 1), SOURCE(bits, 2), SOURCE(bits, 3)},
#define FOUR_MASKS(first) SOURCES(first) SOURCES((first) + 1) SOURCES((first) + 2) SOURCES((first) + 3)
    static const uint32_t sources[16][LANES] = {FOUR_MASKS(0) FOUR_MASKS(4) FOUR_MASKS(8) FOUR_MASKS(12)};
#undef FOUR_MASKS
#undef SOURCES
#undef SOURCE
    return (vector)shuffle_words((words)packed, sources[mask]);
}

static inline vector multiply_add(vector a, vector b, vector c)
{
    return vfmaq_f32(c, a, b);
}

static inline vector where_less(vector a, vector b, vector then, vector otherwise)
{
    return vbslq_f32(vcltq_f32(a, b), then, otherwise);
}

/* NEON's own maximum and minimum treat NaN and signed zeros differently from plain C. */
static inline vector maximum(vector a, vector b)
{
    return where_less(b, a, a, b);
}

static inline vector minimum(vector a, vector b)
{
    return where_less(a, b, a, b);
}

static inline vector square_root(vector x)
{
    return vsqrtq_f32(x);
}

static inline vector pick_entry(const float table[8], words index)
{
    const uint8x16x2_t bytes = {{(uint8x16_t)load(table), (uint8x16_t)load(table + LANES)}};
    return (vector)vqtbl2q_u8(bytes, (uint8x16_t)LANE_BYTES(index));
}

static inline vector nearest_integer(vector x)
{
    return vrndnq_f32(x);
}

static inline vector times_power_of_two(vector x, vector exponent)
{
    return x * (vector)vshlq_n_s32(vcvtq_s32_f32(exponent) + 127, 23);
}

static inline float sum_lanes(vector x)
{
    return vaddvq_f32(x);
}

static inline vector sum_as_lanes(const vector parts[LANES])
{
    return (parts[0] + parts[1]) + (parts[2] + parts[3]);
}

static inline doubles add_lane_squares(vector x, doubles sums)
{
    doubles low = vcvt_f64_f32(vget_low_f32(x)), high = vcvt_high_f64_f32(x);
    return sums + vfmaq_f64(low * low, high, high);
}

static inline double sum_doubles(doubles x)
{
    return vaddvq_f64(x);
}

/* Two perfect shuffles. */
static inline void transpose_lanes(vector rows[LANES])
{
    const float32x4x2_t even = vzipq_f32(rows[0], rows[2]), odd = vzipq_f32(rows[1], rows[3]);
    rows[0] = vzip1q_f32(even.val[0], odd.val[0]);
    rows[1] = vzip2q_f32(even.val[0], odd.val[0]);
    rows[2] = vzip1q_f32(even.val[1], odd.val[1]);
    rows[3] = vzip2q_f32(even.val[1], odd.val[1]);
}
