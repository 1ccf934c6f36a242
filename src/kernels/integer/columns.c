/* Products over the tokens, for the moments. */
#include <omp.h>
#include <string.h>

#include "base/stop.h"
#include "kernels/integer/amx.h"
#include "kernels/integer/integer.h"
#include "kernels/table.h"

enum { SQUARE = NW_PANEL * NW_PANEL, MOST_ROWS = 8 * NW_PANEL, LINE_FLOATS = 16 };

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
static void gather_rows(nw_range tokens, int64_t all_tokens, int64_t count, const float *rows, int64_t stride,
                        float *run)
{
    enum { AHEAD = 16 };
    for (int64_t token = tokens.first; token < tokens.first + tokens.count; token++, run += NW_PANEL) {
        for (int64_t j = 0; token + AHEAD < all_tokens && j < count; j += LINE_FLOATS)
            __builtin_prefetch(rows + (token + AHEAD) * stride + j, 0, 2);
        if (count == NW_PANEL)
            memcpy(run, rows + token * stride, NW_PANEL * sizeof *run);
        else
            memcpy(run, rows + token * stride, (size_t)count * sizeof *run);
    }
}

/* So does each panel's piece, of which the next is fetched while this one is transposed. */
static void gather_panels(nw_range tokens, int64_t all_tokens, int64_t count, nw_panels panels, float *run)
{
    for (int64_t first = tokens.first; first < tokens.first + tokens.count;
         first += NW_PANEL, run += SQUARE) {
        const float *piece = nw_panel_at(panels, first / NW_PANEL, 0);
        for (int64_t done = 0; done < count; done += LINE_FLOATS) {
            const int64_t features = nw_min(LINE_FLOATS, count - done);
            for (int64_t at = 0; first + NW_PANEL < all_tokens && at < features * NW_PANEL; at += LINE_FLOATS)
                __builtin_prefetch(piece + panels.stride + done * NW_PANEL + at);
            nw_dense()->transpose(features, nw_min(NW_PANEL, all_tokens - first), piece + done * NW_PANEL,
                                  NW_PANEL, run + done, NW_PANEL);
        }
    }
}

static void round_column_panel(int64_t tokens, nw_activations from, int64_t first, const nw_rounded *rounded)
{
    const int64_t depth = rounded->depth, count = nw_min(NW_PANEL, rounded->width - first);
    const nw_integer_kernels *kernels = &nw_kernels()->integer;
    float *turned = rounded->scratch + omp_get_thread_num() * depth * NW_PANEL, factors[NW_TURN];
    _Alignas(64) float run[NW_TURN * NW_PANEL];
    int32_t peaks[NW_PANEL] = {0};
    for (int64_t top = 0; top < depth; top += NW_TURN) {
        const nw_range part = {top, nw_min(NW_TURN, tokens - top)};
        if (part.count < NW_TURN || count < NW_PANEL)
            memset(run, 0, sizeof run);
        if (from.rows)
            gather_rows(part, tokens, count, from.rows + first, rounded->width, run);
        else
            gather_panels(part, tokens, count, nw_panels_from(from.panels, first), run);
#pragma GCC unroll 64
        for (int i = 0; i < NW_TURN; i++)
            factors[i] = nw_turn_sign(i);
        for (int64_t i = 0; from.weights && i < part.count; i++)
            factors[i] *= from.weights[top + i];
        kernels->turn(run, factors, turned + top * NW_PANEL, peaks);
    }
    kernels->round(depth, turned, peaks, NW_INTEGER_OFFSET, rounded->values + first * depth,
                   rounded->scales + first, rounded->sums + first);
}

void nw_round_columns(int64_t tokens, nw_activations activations, const nw_rounded *rounded)
{
#pragma omp parallel for schedule(static)
    for (int64_t first = 0; first < rounded->width; first += NW_PANEL)
        round_column_panel(tokens, activations, first, rounded);
}

/* Up to MOST_ROWS rows of a product. */
typedef struct {
    const nw_rounded *left, *right;
    nw_range rows, columns;
    bool adds;
    float *out;
} band;

/* The part of a range that lies in the panel from `first` on. */
static nw_range within_panel(nw_range range, int64_t first)
{
    const int64_t from = nw_max(range.first, first);
    return (nw_range){from, nw_min(range.first + range.count, first + NW_PANEL) - from};
}

static float *place_of(const band *work, int64_t row, int64_t column)
{
    return work->out + (row - work->rows.first) * work->columns.count + column - work->columns.first;
}

/* What the square at that row and column will be added to arrives while it is made. */
static void fetch_square(const band *work, int64_t row, int64_t column)
{
    const nw_range rows = within_panel(work->rows, row), columns = within_panel(work->columns, column);
    for (int64_t i = row; i < row + rows.count; i++) {
        __builtin_prefetch(place_of(work, i, columns.first), 1, 2);
        __builtin_prefetch(place_of(work, i, columns.first + columns.count - 1), 1, 2);
    }
}

static void put_square(const band *work, int64_t row, int64_t column, const float *square)
{
    const nw_range rows = within_panel(work->rows, row), columns = within_panel(work->columns, column);
    const float *from = square + columns.first - column;
    float *to = place_of(work, row, columns.first);
    if (work->adds)
        nw_kernels()->integer.add_square(rows.count, columns.count, from, to, work->columns.count);
    else
        nw_dense()->copy_scaled(rows.count, columns.count, 1, from, NW_PANEL, to, work->columns.count);
}

/* Whether a square off the diagonal of a symmetric product has its mirror image in the band too. */
static bool is_mirrored(const band *work, int64_t row, int64_t column)
{
    return work->left == work->right && row != column && within_panel(work->rows, column).count > 0 &&
           within_panel(work->columns, row).count > 0;
}

static void multiply_column(const band *work, nw_amx_left *held, int64_t column)
{
    const nw_rounded *left = work->left, *right = work->right;
    const int64_t depth = left->depth;
    const int32_t *made = nw_amx_multiply(held, right->values + column * depth, right->sums + column);
    for (int64_t done = 0; done < work->rows.count && (work->adds || !nw_stop_requested());
         done += NW_PANEL) {
        const int64_t row = work->rows.first + done;
        if (row < column && is_mirrored(work, row, column))
            continue;
        _Alignas(64) float square[SQUARE], mirrored[SQUARE];
        fetch_square(work, row, column);
        const nw_left_panel panel = {left->centred + done * depth, left->sums + row, left->scales + row,
                                     left->marks + done / NW_PANEL * (depth / NW_MARKED_STRIDE),
                                     made ? made + done * NW_PANEL : NULL};
        nw_multiply_rounded(depth, panel, right->values + column * depth, right->scales + column, square);
        put_square(work, row, column, square);
        if (is_mirrored(work, row, column)) {
            nw_panel_to_rows(NW_PANEL, NW_PANEL, square, mirrored);
            put_square(work, column, row, mirrored); /* NOLINT(readability-suspicious-call-argument) */
        }
    }
}

static void multiply_band(const band *work)
{
    const nw_rounded *left = work->left;
    const int64_t depth = left->depth, lanes = nw_round_up(work->rows.count, NW_PANEL),
                  end = work->columns.first + work->columns.count;
    const uint8_t *offset = left->values + work->rows.first * depth;
    int8_t *centred = left->centred;
    const bool on_amx = nw_amx_pays();
#pragma omp parallel
    {
#pragma omp for schedule(static)
        for (int64_t first = 0; first < lanes * depth; first += (int64_t)NW_TURN * NW_PANEL) {
#pragma omp simd
            for (int64_t at = first; at < first + (int64_t)NW_TURN * NW_PANEL; at++)
                centred[at] = (int8_t)(offset[at] - NW_INTEGER_OFFSET);
            nw_mark_rounded(NW_TURN, centred + first, left->marks + first / NW_PANEL / NW_MARKED_STRIDE);
        }
        nw_amx_left *held = on_amx ? nw_amx_hold(depth, centred, lanes / NW_PANEL) : NULL;
#pragma omp for schedule(dynamic)
        for (int64_t column = work->columns.first / NW_PANEL * NW_PANEL; column < end; column += NW_PANEL)
            multiply_column(work, held, column);
    }
}

nw_status nw_rounded_product(const nw_rounded *left, int64_t first_row, int64_t rows, const nw_rounded *right,
                             int64_t first_column, int64_t columns, bool adds, float *out)
{
    for (int64_t done = 0; done < rows; done += MOST_ROWS)
        multiply_band(&(band){left,
                              right,
                              {first_row + done, nw_min(MOST_ROWS, rows - done)},
                              {first_column, columns},
                              adds,
                              out + done * columns});
    return adds ? NW_OK : nw_stop_status();
}
