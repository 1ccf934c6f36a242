/* The nearest codes to some values, for each kind of code. A lane is a row of the matrix. Nothing here fuses
 * a multiplication with an addition, so that every tier gives the same bits. Include a tier's primitives
 * first. */
#pragma once

#include <math.h>

#include "encoding/small_floats.h"
#include "kernels/rounding/rounding.h"
#include "kernels/vector/specialize.h"

typedef enum { WHOLE_CODES, LEVEL_CODES, E4M3_CODES, GRID_OF_4, GRID_OF_8 } code_kind;

enum { MOST_HALVES = 256, MOST_POINTS = 1024, SIGN_RUN = 8 };

/* A format's codes, arranged for the search. */
typedef struct {
    float least, most;
    /* Sixteen levels are eight pairs: each pair's two levels, the bound between them, and the bound above. */
    float lower[8], upper[8], within[8], above[8];
    /* A grid's points, in runs that share the high half of their coordinates. */
    float levels[8];
    int level_count, runs;
    bool even_signs;
    uint8_t low_halves[MOST_POINTS], high_halves[MOST_HALVES];
    uint16_t run_ends[MOST_HALVES];
} code_table;

static void arrange_codes(const nw_block_format *format, code_table *table)
{
    const nw_grid *grid = format->grid;
    table->least = (float)format->least_code;
    table->most = (float)format->most_code;
    for (int pair = 0; format->levels && pair < 8; pair++) {
        const int8_t *levels = format->levels + (ptrdiff_t)2 * pair;
        table->lower[pair] = levels[0];
        table->upper[pair] = levels[1];
        table->within[pair] = 0.5F * (float)(levels[0] + levels[1]);
        table->above[pair] = pair < 7 ? 0.5F * (float)(levels[1] + levels[2]) : INFINITY;
    }
    if (!grid)
        return;
    const int half_bits = grid->dim / 2 * grid->bits;
    table->level_count = grid->level_count;
    table->even_signs = format->even_signs;
    table->runs = 0;
    for (int level = 0; level < 8; level++)
        table->levels[level] = grid->levels[level];
    for (int point = 0; point < grid->count; point++) {
        int high = grid->points[point] >> half_bits;
        table->runs += point == 0 || high != table->high_halves[table->runs - 1];
        table->high_halves[table->runs - 1] = (uint8_t)high;
        table->run_ends[table->runs - 1] = (uint16_t)(point + 1);
        table->low_halves[point] = (uint8_t)(grid->points[point] & ((1 << half_bits) - 1));
    }
}

typedef union {
    vector real;
    words bits;
} lanes;

static inline words bits_of(vector x)
{
    return (lanes){.real = x}.bits;
}

static inline vector from_bits(words bits)
{
    return (lanes){.bits = bits}.real;
}

/* The same 32 bits in every lane. */
static inline vector splat_bits(uint32_t bits)
{
    return splat(nw_bits_float(bits));
}

static inline vector magnitude(vector x)
{
    return from_bits(bits_of(x) & 0x7FFFFFFFU);
}

/* NaN gives `least`. */
static inline vector clamp(vector x, float least, float most)
{
    return minimum(maximum(x, splat(least)), splat(most));
}

/* 0 where the divisor is too near 0. */
static inline vector quotient(vector dividend, vector divisor)
{
    return where_less(splat(1e-30F), magnitude(divisor), dividend / divisor, splat(0));
}

/* As nw_nearest_e4m3. */
static inline vector nearest_e4m3(vector x)
{
    const vector size = clamp(magnitude(x), 0, NW_LARGEST_E4M3);
    const vector rounder = from_bits((bits_of(maximum(size, splat(0x1p-6F))) & 0x7F800000U) + (20U << 23));
    return from_bits(bits_of((size + rounder) - rounder) | (bits_of(x) & 0x80000000U));
}

static inline vector nearest_level(const code_table *table, vector target)
{
    words pair = bits_of(where_less(splat(table->above[3]), target, splat_bits(4), splat(0)));
    pair |= bits_of(where_less(pick_entry(table->above, pair | 1), target, splat_bits(2), splat(0)));
    pair |= bits_of(where_less(pick_entry(table->above, pair), target, splat_bits(1), splat(0)));
    return where_less(pick_entry(table->within, pair), target, pick_entry(table->upper, pair),
                      pick_entry(table->lower, pair));
}

/* costs[h] is the weighted squared distance from `targets` to the half point h, of 2 coordinates of 3 bits or
 * 4 of 2 bits. With `tagged`, h replaces its lowest 8 bits, so that the least cost also says whose it is. */
SPECIALIZED void cost_halves(int dim, bool tagged, const code_table *table, const vector *targets,
                             const float *weights, vector *costs)
{
    const int levels = dim == 8 ? 3 : 8, bits = dim == 8 ? 2 : 3, parts = dim == 8 ? 9 : 8;
    vector single[4][8], part[2][9];
    for (int k = 0; k < dim / 2; k++)
        for (int level = 0; level < levels; level++)
            single[k][level] =
                weights[k] * (targets[k] - table->levels[level]) * (targets[k] - table->levels[level]);
    for (int side = 0; side < 2; side++)
        for (int i = 0; i < parts; i++)
            part[side][i] =
                dim == 8 ? single[2 * side][i % 3] + single[2 * side + 1][i / 3] : single[side][i];
#pragma GCC unroll 9
    for (int high = 0; high < parts; high++)
#pragma GCC unroll 9
        for (int low = 0; low < parts; low++) {
            uint32_t half = dim == 8 ? (uint32_t)(low % 3 | low / 3 << 2 | high % 3 << 4 | high / 3 << 6)
                                     : (uint32_t)(low | high << bits);
            vector cost = part[0][low] + part[1][high];
            costs[half] = tagged ? from_bits((bits_of(cost) & ~0xFFU) | half) : cost;
        }
}

/* The exact search of a grid. A point's cost is that of its two halves, so each point takes one comparison.
 */
SPECIALIZED void nearest_point(int dim, const code_table *table, const vector *targets, const float *weights,
                               vector *codes)
{
    const int bits = dim == 8 ? 2 : 3;
    vector low_costs[MOST_HALVES], high_costs[MOST_HALVES];
    cost_halves(dim, true, table, targets, weights, low_costs);
    cost_halves(dim, false, table, targets + dim / 2, weights + dim / 2, high_costs);
    vector least = splat(INFINITY), low = splat_bits(table->low_halves[0]),
           high = splat_bits(table->high_halves[0]);
    for (int run = 0, point = 0; run < table->runs; run++) {
        vector nearest = low_costs[table->low_halves[point++]];
        for (const int end = table->run_ends[run]; point < end; point++)
            nearest = minimum(nearest, low_costs[table->low_halves[point]]);
        vector cost = nearest + high_costs[table->high_halves[run]];
        low = where_less(cost, least, nearest, low);
        high = where_less(cost, least, splat_bits(table->high_halves[run]), high);
        least = minimum(cost, least);
    }
    for (int k = 0; k < dim / 2; k++) {
        codes[k] = pick_entry(table->levels, bits_of(low) >> k * bits & ((1U << bits) - 1));
        codes[dim / 2 + k] = pick_entry(table->levels, bits_of(high) >> k * bits & ((1U << bits) - 1));
    }
}

/* Where the signs of a run are odd, gives the wrong sign to the column that this costs least. */
static inline void make_signs_even(const vector *targets, const float *weights, words *signs)
{
    words odd = signs[0];
    vector least = weights[0] * magnitude(targets[0]), cheapest = splat(0);
    for (int k = 1; k < SIGN_RUN; k++) {
        vector cost = weights[k] * magnitude(targets[k]);
        cheapest = where_less(cost, least, splat((float)k), cheapest);
        least = minimum(cost, least);
        odd ^= signs[k];
    }
    for (int k = 0; k < SIGN_RUN; k++)
        signs[k] ^=
            bits_of(where_less(magnitude(cheapest - (float)k), splat(0.5F), from_bits(odd), splat(0)));
}

/* How many columns are rounded together. */
SPECIALIZED int run_length(code_kind kind)
{
    return kind == GRID_OF_4 || kind == GRID_OF_8 ? SIGN_RUN : 1;
}

/* For one run of columns. */
SPECIALIZED void nearest_codes(code_kind kind, const code_table *table, const vector *targets,
                               const float *weights, vector *codes)
{
    if (kind == WHOLE_CODES) {
        *codes = nearest_integer(clamp(*targets, table->least, table->most));
    } else if (kind == E4M3_CODES) {
        *codes = nearest_e4m3(*targets);
    } else if (kind == LEVEL_CODES) {
        *codes = nearest_level(table, *targets);
    } else {
        const int dim = kind == GRID_OF_8 ? 8 : 4;
        words signs[SIGN_RUN];
        vector folded[SIGN_RUN];
        for (int k = 0; k < SIGN_RUN; k++)
            signs[k] = bits_of(where_less(targets[k], splat(0), splat(-0.0F), splat(0)));
        if (table->even_signs)
            make_signs_even(targets, weights, signs);
        for (int k = 0; k < SIGN_RUN; k++)
            folded[k] = from_bits(bits_of(targets[k]) ^ signs[k]);
        for (int k = 0; k < SIGN_RUN; k += dim)
            nearest_point(dim, table, folded + k, weights + k, codes + k);
        for (int k = 0; k < SIGN_RUN; k++)
            codes[k] = from_bits(bits_of(codes[k]) ^ signs[k]);
    }
}
