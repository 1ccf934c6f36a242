/* Products in bf16 with f32 sums, through oneDNN. Private to this folder. */
#pragma once

#include "kernels/dense/table.h"

/* Does `product`, whose `a` is row-major, for each of `count` panels, which take the place of its `b` and
 * `c`. Call it inside a parallel region. False on failure, and in a build without oneDNN. */
bool nw_bf16_multiply(const nw_product *product, int64_t count, nw_panels input, nw_panels sums);
