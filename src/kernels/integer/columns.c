/* Products over the tokens, for the moments. */
#include <omp.h>
#include <string.h>

#include "base/stop.h"
#include "kernels/integer/integer.h"
#include "kernels/table.h"

enum { SQUARE = NW_PANEL * NW_PANEL };

void nw_multiply_rounded(int64_t depth, const int8_t *left, const int32_t *left_sums,
                         const float *left_scales, const uint8_t *right, const float *right_scales,
                         float *out)
{
    enum { STRETCH = 256 }; /* of both panels stays in the first-level cache */
    const nw_integer_kernels *kernels = &nw_kernels()->integer;
    _Alignas(64) int32_t sums[SQUARE] = {0};
    for (int64_t first = 0; first < depth; first += STRETCH)
        kernels->multiply(nw_min(STRETCH, depth - first), left + first * NW_PANEL, right + first * NW_PANEL,
                          sums);
    kernels->scale(sums, left_sums, left_scales, right_scales, out);
}

nw_rounded nw_rounded_create(int64_t tokens, int64_t width, int threads, nw_pool *pool)
{
    const int64_t depth = nw_round_up(tokens, NW_TURN), lanes = nw_round_up(width, NW_PANEL);
    return (nw_rounded){width,
                        depth,
                        NW_NEW(pool, uint8_t, lanes * depth),
                        NW_NEW(pool, float, lanes),
                        NW_NEW(pool, int32_t, lanes),
                        NW_NEW(pool, float, threads *depth *NW_PANEL)};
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
        nw_dense()->copy_scaled(tokens, count, 1, rows + first, rounded->width, values, NW_PANEL);
        nw_kernels()->integer.round(depth, values, NW_INTEGER_OFFSET, rounded->values + first * depth,
                                    rounded->scales + first, rounded->sums + first);
    }
}

nw_status nw_rounded_product(const nw_rounded *left, int64_t first_row, int64_t rows, const nw_rounded *right,
                             int64_t first_column, int64_t columns, float *out)
{
    const int64_t depth = left->depth, bytes = nw_round_up(rows, NW_PANEL) * depth,
                  end = first_column + columns;
    int8_t *centred = nw_alloc(bytes, 1);
    if (!centred)
        return NW_FAILED;
    const uint8_t *offset = left->values + first_row * depth;
#pragma omp parallel
    {
#pragma omp for simd schedule(static)
        for (int64_t at = 0; at < bytes; at++)
            centred[at] = (int8_t)(offset[at] - NW_INTEGER_OFFSET);
#pragma omp for schedule(dynamic)
        for (int64_t column = first_column / NW_PANEL * NW_PANEL; column < end; column += NW_PANEL)
            for (int64_t row = 0; row < rows && !nw_stop_requested(); row += NW_PANEL) {
                _Alignas(64) float square[SQUARE];
                const int64_t from = nw_max(column, first_column);
                nw_multiply_rounded(depth, centred + row * depth, left->sums + first_row + row,
                                    left->scales + first_row + row, right->values + column * depth,
                                    right->scales + column, square);
                nw_dense()->copy_scaled(nw_min(NW_PANEL, rows - row), nw_min(column + NW_PANEL, end) - from,
                                        1, square + from - column, NW_PANEL,
                                        out + row * columns + from - first_column, columns);
            }
    }
    nw_free(centred);
    return nw_stop_status();
}
