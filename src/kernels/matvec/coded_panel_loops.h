/* The coded arrangement for many tokens, as a matrix product with tokens along the vectors. Each weight is
 * looked up once, and no time goes to the padding of centroids.
 *
 * For one token, each lane of add_coded_rows is a chain of fused multiply-adds. The same chains are run here
 * one after the other, and then added in the same way, so the bits are the same. */
#pragma once

#include "base/thread_buffer.h"

enum {
    PANEL_TILE_ROWS = LANES >= 16 ? 12 : 6,
    PANEL_TOKENS = 2 * LANES,
    HELD_STEPS = 16, /* of a tile's weights, which stay in the first-level cache */
    HALF_STEP = NW_STEP_INPUTS / 2,
    TERMS_A_STEP = NW_STEP_INPUTS / LANES /* of one chain */
};

typedef struct {
    float weights[HELD_STEPS][PANEL_TILE_ROWS][NW_STEP_INPUTS];
    float chains[NW_PANEL_ROWS][LANES][NW_MOST_TOKENS];
} panel_room;
_Static_assert(sizeof(panel_room) <= NW_THREAD_BUFFER_BYTES, "it is kept in a thread's buffer");

/* In the order of the prepared input. Rows past the last repeat it. */
SPECIALIZED void widen_tile(int index_bits, const nw_packed *matrix, int64_t first_row, int64_t plane,
                            int64_t first_step, int64_t steps, panel_room *room)
{
    const nw_coded *coded = &matrix->coded;
    const int64_t step_bytes = (NW_STEP_INDICES * index_bits + 7) / 8;
    const uint16_t *entries = coded->entries + plane * matrix->tensor.layout.centroids * NW_ENTRY_WIDTH;
    for (int64_t i = 0; i < PANEL_TILE_ROWS; i++) {
        const int64_t row = nw_min(first_row + i, matrix->tensor.layout.rows - 1);
        const uint8_t *indices =
            coded->indices +
            ((row / NW_CODED_ROWS * coded->steps + first_step) * NW_CODED_ROWS + row % NW_CODED_ROWS) *
                step_bytes;
        for (int64_t step = 0; step < steps; step++, indices += NW_CODED_ROWS * step_bytes) {
            uint64_t word;
            memcpy(&word, indices, sizeof word);
            prefetch_ahead(indices);
#pragma GCC unroll 4
            for (int lane = 0; lane < HALF_STEP; lane += LANES) {
                const words pairs = look_up(entries, word, lane / (NW_ENTRY_WIDTH / 2), index_bits);
                store(room->weights[step][i] + lane, (vector)(pairs << 16));
                store(room->weights[step][i] + HALF_STEP + lane, (vector)(pairs & 0xFFFF0000U));
            }
        }
    }
}

/* Goes on with one chain of each of the tile's rows, whose sums for PANEL_TOKENS tokens are at `sums`. */
static inline void extend_chains(const float *weights, const float *x, int64_t steps, float *sums)
{
    enum { ROW_STRIDE = LANES * NW_MOST_TOKENS };
    vector held[PANEL_TILE_ROWS][2];
#pragma GCC unroll 12
    for (ptrdiff_t row = 0; row < PANEL_TILE_ROWS; row++) {
        held[row][0] = load(sums + row * ROW_STRIDE);
        held[row][1] = load(sums + row * ROW_STRIDE + LANES);
    }
    for (; steps > 0; steps--, weights += (ptrdiff_t)PANEL_TILE_ROWS * NW_STEP_INPUTS) {
#pragma GCC unroll 8
        for (ptrdiff_t term = 0; term < TERMS_A_STEP; term++, x += PANEL_TOKENS) {
            const vector low = load(x), high = load(x + LANES);
#pragma GCC unroll 12
            for (ptrdiff_t row = 0; row < PANEL_TILE_ROWS; row++) {
                const vector weight = splat(weights[row * NW_STEP_INPUTS + nw_place_in_step(LANES, term)]);
                held[row][0] = multiply_add(weight, low, held[row][0]);
                held[row][1] = multiply_add(weight, high, held[row][1]);
            }
        }
    }
#pragma GCC unroll 12
    for (ptrdiff_t row = 0; row < PANEL_TILE_ROWS; row++) {
        store(sums + row * ROW_STRIDE, held[row][0]);
        store(sums + row * ROW_STRIDE + LANES, held[row][1]);
    }
}

static void multiply_tile(const nw_packed *matrix, const float *panel, int tokens, int64_t plane,
                          int64_t first_step, int64_t steps, int64_t top, panel_room *room)
{
    const int64_t chain_floats = matrix->input_floats / LANES * PANEL_TOKENS,
                  skipped = (plane * matrix->coded.steps + first_step) * TERMS_A_STEP * PANEL_TOKENS;
    for (int64_t chain = 0; chain < LANES; chain++) {
        const bool is_padding =
            plane * NW_ENTRY_WIDTH + chain % (NW_ENTRY_WIDTH / 2) * 2 >= matrix->tensor.layout.dim;
        for (int64_t first = 0; first < tokens && !is_padding; first += PANEL_TOKENS)
            extend_chains(room->weights[0][0] + chain,
                          panel + (first / PANEL_TOKENS * LANES + chain) * chain_floats + skipped, steps,
                          room->chains[top][chain] + first);
    }
}

static void coded_panel(const nw_packed *matrix, const float *panel, int tokens, int64_t first_row,
                        float *sums)
{
    const nw_coded *coded = &matrix->coded;
    const int index_bits = matrix->tensor.layout.index_bits;
    panel_room *room = nw_thread_buffer_take();
    memset(room->chains, 0, sizeof room->chains);
    for (int64_t plane = 0; plane < coded->planes; plane++)
        for (int64_t step = 0; step < coded->steps; step += HELD_STEPS)
            for (int64_t top = 0; top < NW_PANEL_ROWS; top += PANEL_TILE_ROWS) {
                const int64_t steps = nw_min(HELD_STEPS, coded->steps - step);
                if (index_bits == 12)
                    widen_tile(12, matrix, first_row + top, plane, step, steps, room);
                else
                    widen_tile(index_bits, matrix, first_row + top, plane, step, steps, room);
                multiply_tile(matrix, panel, tokens, plane, step, steps, top, room);
            }
    for (ptrdiff_t row = 0; row < NW_PANEL_ROWS; row++)
        for (ptrdiff_t first = 0; first < tokens; first += LANES) {
            vector square[LANES];
#pragma GCC unroll 16
            for (int chain = 0; chain < LANES; chain++)
                square[chain] = load(room->chains[row][chain] + first);
            transpose_lanes(square);
#pragma GCC unroll 16
            for (ptrdiff_t token = 0; token < LANES; token++)
                sums[(first + token) * NW_PANEL_ROWS + row] = sum_lanes(square[token]);
        }
    nw_thread_buffer_give_back(room);
}
