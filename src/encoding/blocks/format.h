/* Block formats: a run of consecutive weights of a row shares one or two floating-point scales.
 *
 *     W[j] = (scale * step(g)) * code[j] - min_scale * min[g],    step(g) = (steps[g] + step_offset) *
 * step_unit
 *
 * where g is the group of column j within the block. llama.cpp's formats are a table of these, in types.c,
 * and grouped integers are one more. Every call is local. */
#pragma once

#include "base/dtype.h"

enum { NW_GGUF_BLOCK = 256, NW_MAX_BLOCK = 1024, NW_MAX_BLOCK_GROUPS = 16, NW_CODE_LEVELS = 16 };

/* A set of points with positive coordinates. Coordinate k of point p is levels[points[p] >> k * bits & mask].
 */
typedef struct {
    int dim, bits, level_count;
    int8_t levels[8];
    int count;
    const uint16_t *points; /* rising */
} nw_grid;

extern const nw_grid nw_iq2_xxs_grid, nw_iq2_xs_grid, nw_iq2_s_grid, nw_iq3_xxs_grid, nw_iq3_s_grid;
/* This one has its signs within it. */
extern const nw_grid nw_iq1_grid;

/* Other scales than fitted ones are for blocks of one group, without a minimum. */
typedef enum {
    NW_FITTED_SCALES, /* any number of the scale_type */
    NW_GIVEN_SCALES,  /* chosen beforehand, since they span several blocks */
    NW_E4M3_SCALES,   /* times a given unit */
    NW_E8M0_SCALES    /* powers of two */
} nw_scale_kind;

/* Which values a block can take. */
typedef struct {
    int block, group; /* columns */
    nw_dtype scale_type;
    nw_scale_kind scale_kind;
    bool positive_scale;
    /* The codes are the points of `grid` with any signs, or else `levels`, or else whole numbers; they always
     * lie from `least_code` to `most_code`. */
    int least_code, most_code;
    const int8_t *levels; /* [NW_CODE_LEVELS], rising */
    const nw_grid *grid;
    bool has_e4m3_codes; /* under given scales, in place of whole numbers */
    bool even_signs;     /* each run of 8 codes has an even number of negative ones */
    /* A block of one group has steps of 1, and if it has a minimum, mins of 1. */
    int least_step, most_step;
    float step_offset, step_unit;
    int most_min; /* 0 if there is no minimum */
} nw_block_format;

/* One block, unpacked, but for its codes. */
typedef struct {
    float scale, min_scale; /* exact in the format's scale_type */
    int8_t steps[NW_MAX_BLOCK_GROUPS], mins[NW_MAX_BLOCK_GROUPS];
} nw_block_scales;

static inline float nw_group_step(const nw_block_format *format, float scale, int step)
{
    return scale * (((float)step + format->step_offset) * format->step_unit);
}

/* The largest magnitude that a block holds whatever its signs. */
double nw_block_reach(const nw_block_format *format);
