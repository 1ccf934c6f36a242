/* Rounding weights to a block format: choosing the scales and codes of one block of many rows. */
#pragma once

#include "encoding/blocks/format.h"

/* With d[j] the error that column j is rounded with, the aim is the least sum of weights[j] * d[j]^2.
 *
 * Without `feedback`, d is the plain error. With it, columns are rounded from the last to the first, and each
 * adds d[j] * feedback[j, k] to every column k < j before that is rounded. The columns of one grid point are
 * rounded together, and feed nothing to each other. */
typedef struct {
    const nw_block_format *format;
    const float *weights;  /* [block], positive and at most 1 */
    const float *feedback; /* NULL, or [block, block] */
    /* NULL, or for a format that has a code for 0 and no minimum, [rows, block] with the stride of the
     * values: 0 where the code must be 0, and 1 elsewhere. */
    const float *kept;
    const float *given; /* [rows], where the format's scales or their units are given */
} nw_rounding;

/* Rows that the widest tier rounds at once. */
enum { NW_ROUNDING_ROWS = 16 };

/* Replaces values[rows, block], whose rows lie `stride` apart, by what they are rounded to, and gives
 * scales[rows] and codes[rows, block]. A code over 127 comes as its low byte, and an e4m3 one as its bits.
 * Any values give a valid block with finite scales. It runs on the calling thread; a row's bits depend
 * neither on the other rows nor on the tier. */
void nw_round_blocks(const nw_rounding *rounding, int64_t rows, float *values, int64_t stride,
                     nw_block_scales *scales, int8_t *codes);
