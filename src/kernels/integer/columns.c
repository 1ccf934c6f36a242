/* Products over the tokens, for the moments. */
#include <omp.h>
#include <string.h>

#include "base/stop.h"
#include "kernels/integer/amx.h"
#include "kernels/integer/integer.h"
#include "kernels/table.h"

enum { SQUARE = NW_PANEL * NW_PANEL, MOST_ROWS = 8 * NW_PANEL };

void nw_mark_rounded(int64_t depth, const int8_t *left, uint8_t *marks)
{
    if (nw_kernels()->integer.marks_pay)
        nw_kernels()->integer.mark(depth, left, marks);
}

void nw_sum_rounded(int64_t depth, nw_left_panel left, const uint8_t *right, int32_t *sums)
{
    enum { STRETCH = 256 }; /* of both panels stays in the first-level cache */
    const nw_integer_kernels *kernels = &nw_kernels()->integer;
    for (int64_t first = 0; first < depth; first += STRETCH) {
        const int64_t count = nw_min(STRETCH, depth - first), at = first * NW_PANEL;
        if (kernels->marks_pay && left.marks)
            kernels->multiply_marked(count, left.values + at, left.marks + first / NW_MARKED_STRIDE,
                                     right + at, sums);
        else
            kernels->multiply(count, left.values + at, right + at, sums);
    }
}

void nw_multiply_rounded(int64_t depth, nw_left_panel left, const uint8_t *right, const float *right_scales,
                         float *out)
{
    _Alignas(64) int32_t sums[SQUARE];
    if (!left.made) {
        memset(sums, 0, sizeof sums);
        nw_sum_rounded(depth, left, right, sums);
    }
    nw_kernels()->integer.scale(left.made ? left.made : sums, left.sums, left.scales, right_scales, out);
}

nw_rounded nw_rounded_create(int64_t tokens, int64_t width, int threads, nw_pool *pool)
{
    const int64_t depth = nw_round_up(tokens, NW_TURN), lanes = nw_round_up(width, NW_PANEL),
                  left_bytes = nw_min(lanes, MOST_ROWS) * depth;
    return (nw_rounded){width,
                        depth,
                        NW_NEW(pool, uint8_t, lanes * depth),
                        NW_NEW(pool, float, lanes),
                        NW_NEW(pool, int32_t, lanes),
                        NW_NEW(pool, float, threads *depth *NW_PANEL),
                        NW_NEW(pool, int8_t, left_bytes),
                        NW_NEW(pool, uint8_t, left_bytes / NW_PANEL / NW_MARKED_STRIDE)};
}

/* Rows lie on different pages, where the CPU does not read ahead by itself. */
static void gather_columns(int64_t tokens, int64_t count, const float *rows, int64_t stride, float *values)
{
    enum { AHEAD = 16, LINE_FLOATS = 16 };
    for (int64_t token = 0; token < tokens; token++) {
        for (int64_t j = 0; token + AHEAD < tokens && j < count; j += LINE_FLOATS)
            __builtin_prefetch(rows + (token + AHEAD) * stride + j, 0, 2);
        if (count == NW_PANEL)
            memcpy(values + token * NW_PANEL, rows + token * stride, NW_PANEL * sizeof *values);
        else
            memcpy(values + token * NW_PANEL, rows + token * stride, (size_t)count * sizeof *values);
    }
}

void nw_round_columns(int64_t tokens, const float *rows, const nw_rounded *rounded)
{
    const int64_t depth = rounded->depth;
#pragma omp parallel for schedule(static)
    for (int64_t first = 0; first < rounded->width; first += NW_PANEL) {
        float *values = rounded->scratch + omp_get_thread_num() * depth * NW_PANEL;
        const int64_t count = nw_min(NW_PANEL, rounded->width - first),
                      filled = count < NW_PANEL ? 0 : tokens;
        memset(values + filled * NW_PANEL, 0, (size_t)(depth - filled) * NW_PANEL * sizeof *values);
        gather_columns(tokens, count, rows + first, rounded->width, values);
        nw_kernels()->integer.round(depth, values, NW_INTEGER_OFFSET, rounded->values + first * depth,
                                    rounded->scales + first, rounded->sums + first);
    }
}

static void add_square(int64_t rows, int64_t columns, const float *restrict square, float *restrict out,
                       int64_t stride)
{
    for (int64_t i = 0; i < rows; i++)
#pragma omp simd
        for (int64_t j = 0; j < columns; j++)
            out[i * stride + j] += square[i * NW_PANEL + j];
}

static void multiply_rows(const nw_rounded *left, int64_t first_row, int64_t rows, const nw_rounded *right,
                          int64_t first_column, int64_t columns, bool adds, float *out)
{
    const int64_t depth = left->depth, lanes = nw_round_up(rows, NW_PANEL), end = first_column + columns,
                  strides = depth / NW_MARKED_STRIDE;
    int8_t *centred = left->centred;
    uint8_t *marks = left->marks;
    const uint8_t *offset = left->values + first_row * depth;
    const bool on_amx = nw_amx_pays();
#pragma omp parallel
    {
#pragma omp for schedule(static)
        for (int64_t first = 0; first < lanes * depth; first += (int64_t)NW_TURN * NW_PANEL) {
#pragma omp simd
            for (int64_t at = first; at < first + (int64_t)NW_TURN * NW_PANEL; at++)
                centred[at] = (int8_t)(offset[at] - NW_INTEGER_OFFSET);
            nw_mark_rounded(NW_TURN, centred + first, marks + first / NW_PANEL / NW_MARKED_STRIDE);
        }
        nw_amx_left *held = on_amx ? nw_amx_hold(depth, centred, lanes / NW_PANEL) : NULL;
#pragma omp for schedule(dynamic)
        for (int64_t column = first_column / NW_PANEL * NW_PANEL; column < end; column += NW_PANEL) {
            const int32_t *made = nw_amx_multiply(held, right->values + column * depth, right->sums + column);
            for (int64_t row = 0; row < rows && (adds || !nw_stop_requested()); row += NW_PANEL) {
                _Alignas(64) float square[SQUARE];
                const int64_t from = nw_max(column, first_column), height = nw_min(NW_PANEL, rows - row),
                              width = nw_min(column + NW_PANEL, end) - from;
                float *corner = out + row * columns + from - first_column;
                for (int64_t i = 0; i < height; i++) { /* they arrive while the product is made */
                    __builtin_prefetch(corner + i * columns, 1, 2);
                    __builtin_prefetch(corner + i * columns + width - 1, 1, 2);
                }
                const nw_left_panel panel = {centred + row * depth, left->sums + first_row + row,
                                             left->scales + first_row + row, marks + row / NW_PANEL * strides,
                                             made ? made + row * NW_PANEL : NULL};
                nw_multiply_rounded(depth, panel, right->values + column * depth, right->scales + column,
                                    square);
                if (adds)
                    add_square(height, width, square + from - column, corner, columns);
                else
                    nw_dense()->copy_scaled(height, width, 1, square + from - column, NW_PANEL, corner,
                                            columns);
            }
        }
    }
}

nw_status nw_rounded_product(const nw_rounded *left, int64_t first_row, int64_t rows, const nw_rounded *right,
                             int64_t first_column, int64_t columns, bool adds, float *out)
{
    for (int64_t done = 0; done < rows; done += MOST_ROWS)
        multiply_rows(left, first_row + done, nw_min(MOST_ROWS, rows - done), right, first_column, columns,
                      adds, out + done * columns);
    return adds ? NW_OK : nw_stop_status();
}
