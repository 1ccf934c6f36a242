/* Small arithmetic that every folder needs. */
#pragma once

#include <stdint.h>

#define NW_COUNT(array) (sizeof(array) / sizeof((array)[0]))

typedef struct {
    int64_t first, count;
} nw_range;

static inline int64_t nw_min(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

static inline int64_t nw_max(int64_t a, int64_t b)
{
    return a > b ? a : b;
}

static inline int64_t nw_ceil_div(int64_t a, int64_t b)
{
    return (a + b - 1) / b;
}

static inline int64_t nw_round_up(int64_t a, int64_t multiple)
{
    return nw_ceil_div(a, multiple) * multiple;
}

/* Random bits from a key and a position alone, so that no draw depends on who makes it, or when. */
static inline uint64_t nw_random(uint64_t key, uint64_t position)
{
    uint64_t bits = key + (position + 1) * 0x9E3779B97F4A7C15ULL;
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL;
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL;
    return bits ^ (bits >> 31);
}

/* Uniform in [0, 1). */
static inline double nw_random_unit(uint64_t key, uint64_t position)
{
    return (double)(nw_random(key, position) >> 11) * 0x1p-53;
}
