/* A precision is one row, listed in precisions.c. Private to this folder. */
#pragma once

#include "kernels/precision.h"
#include "kernels/table.h"

/* Does `product`, whose `a` is a row-major tile of f32 weights, for each of `count` panels of `input` and
 * `sums`, which take the place of its `b` and `c`. Called inside a parallel region. False on failure. */
typedef bool nw_tile_multiply(const nw_product *product, int64_t count, nw_panels input, nw_panels sums);

typedef struct {
    char name[8];
    nw_status (*check)(void);   /* as nw_precision_check; NULL if it runs everywhere */
    nw_tile_multiply *multiply; /* NULL for the tier's f32 GEMM */
} nw_precision_row;

extern const nw_precision_row nw_precisions[NW_PRECISIONS];

/* bf16 operands and f32 sums, through oneDNN. */
nw_status nw_bf16_check(void);
nw_tile_multiply nw_bf16_multiply;
