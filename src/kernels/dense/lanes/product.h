/* nw_product in register tiles of TILE_ROWS rows by one panel, on a vector tier's primitives. Each element is
 * one chain of fused multiply-adds, so its bits do not depend on the tile that it falls in. */
#pragma once

#include "kernels/dense/lanes/common.h"

/* Lines of the next product's `b` that are fetched in each run: enough to finish within about 250 rows. */
enum { UPCOMING_LINES = TILE_ROWS > 4 ? 3 : 1, STEPS_AHEAD = 8 };

typedef struct {
    const float *next, *end;
} fetcher;

/* Whichever operand has fewer registers stays in them while the other passes by. */
SPECIALIZED void multiply_step(int rows, const float *a, int64_t row_stride, const float *b,
                               vector sums[TILE_ROWS][PANEL_VECTORS])
{
    if ((int)TILE_ROWS > (int)PANEL_VECTORS) {
#pragma GCC unroll 12
        for (int64_t i = 0; i < rows; i++)
#pragma GCC unroll 8
            for (int64_t v = 0; v < PANEL_VECTORS; v++)
                sums[i][v] = multiply_add(splat(a[i * row_stride]), load(b + v * LANES), sums[i][v]);
    } else {
#pragma GCC unroll 8
        for (int64_t v = 0; v < PANEL_VECTORS; v++)
#pragma GCC unroll 12
            for (int64_t i = 0; i < rows; i++)
                sums[i][v] = multiply_add(load(b + v * LANES), splat(a[i * row_stride]), sums[i][v]);
    }
}

SPECIALIZED void multiply_tile(const nw_product *product, int64_t first, int rows, int64_t row_stride,
                               int64_t depth_stride, fetcher *upcoming)
{
    const float *start = product->a + first * row_stride, *run = start, *b = product->b;
    int64_t c_stride = product->c_stride;
    float *c = product->c + first * c_stride;
    vector sums[TILE_ROWS][PANEL_VECTORS];
#pragma GCC unroll 12
    for (int i = 0; i < rows; i++) {
        __builtin_prefetch(c + i * c_stride, 1, 2);
        __builtin_prefetch(c + i * c_stride + LINE_FLOATS, 1, 2);
#pragma GCC unroll 8
        for (int v = 0; v < PANEL_VECTORS; v++)
            sums[i][v] = splat(0);
    }
    for (int64_t left = product->depth; left > 0; left -= NW_PANEL) {
        for (int line = 0; line < UPCOMING_LINES && upcoming->next != upcoming->end; line++) {
            __builtin_prefetch(upcoming->next, 0, 2);
            upcoming->next += LINE_FLOATS;
        }
        const float *a = run, *end = b + nw_min(left, NW_PANEL) * NW_PANEL;
        run = left > NW_PANEL ? run + product->run_stride : start + rows * row_stride;
        const float *ahead = run;
#pragma GCC unroll 4
        for (; b != end; a += depth_stride, b += NW_PANEL, ahead += rows) {
            if (depth_stride == 1)
                __builtin_prefetch(ahead);
            if (TILE_ROWS > 4) {
                __builtin_prefetch(b + (int64_t)STEPS_AHEAD * NW_PANEL);
                __builtin_prefetch(b + (int64_t)STEPS_AHEAD * NW_PANEL + LINE_FLOATS);
            }
            multiply_step(rows, a, row_stride, b, sums);
        }
    }
    bool accumulate = product->accumulate;
#pragma GCC unroll 12
    for (int i = 0; i < rows; i++, c += c_stride)
#pragma GCC unroll 8
        for (int64_t v = 0; v < PANEL_VECTORS; v++)
            store(c + v * LANES, accumulate ? sums[i][v] + load(c + v * LANES) : sums[i][v]);
}

SPECIALIZED void multiply_rows(const nw_product *product, int64_t row_stride, int64_t depth_stride)
{
    enum { THIRD = TILE_ROWS / 3 };
    fetcher upcoming = {0};
    if (product->upcoming)
        upcoming = (fetcher){product->upcoming, product->upcoming + product->depth * NW_PANEL};
    int64_t row = 0, rows = product->rows;
    /* Two tiles of two thirds run faster than a whole one and a third. */
    for (; row + TILE_ROWS <= rows && rows - row != TILE_ROWS + THIRD; row += TILE_ROWS)
        multiply_tile(product, row, TILE_ROWS, row_stride, depth_stride, &upcoming);
    for (; row + TILE_ROWS - THIRD <= rows; row += TILE_ROWS - THIRD)
        multiply_tile(product, row, TILE_ROWS - THIRD, row_stride, depth_stride, &upcoming);
    for (; THIRD > 1 && row + THIRD <= rows; row += THIRD)
        multiply_tile(product, row, THIRD, row_stride, depth_stride, &upcoming);
    for (; row < rows; row++)
        multiply_tile(product, row, 1, row_stride, depth_stride, &upcoming);
}

static void multiply(const nw_product *product)
{
    if (product->depth_stride == 1)
        multiply_rows(product, NW_PANEL, 1);
    else
        multiply_rows(product, 1, NW_PANEL);
}
