/* What the plain and the refined rounding to block formats share. */
#pragma once

#include "kernels/rounding/rounding.h"
#include "method/methods.h"

/* Of a GGUF, integer or scheme's layout. */
nw_block_format nw_block_format_of(const nw_layout *layout);

/* Packs the block that starts at column `first` of a row. */
void nw_put_block(nw_tensor *result, int64_t row, int64_t first, const nw_block_scales *scales,
                  const int8_t *codes);

float nw_largest_magnitude(int64_t count, const float *values);

/* A row of a tensor of NW_TYPE_F16, which needs no search. */
void nw_put_f16_row(nw_tensor *result, int64_t row, const float *values);

static inline bool nw_is_f16_type(const nw_layout *layout)
{
    return layout->encoding == NW_GGUF && layout->type == NW_TYPE_F16;
}

/* Scales a block's importances to the range that rounding takes. */
void nw_block_weights(int count, const double *importances, float *weights);

extern const nw_refine_step nw_blocks_refine_step;

/* Rounding a matrix takes about as long as pruning it this many times. */
double nw_rounding_passes(const nw_layout *layout);
