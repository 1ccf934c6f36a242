/* The coded arrangement for many tokens, as a matrix product with tokens along the vectors. Weights are
 * broadcast straight from the codebook, and no time goes to the padding of centroids.
 *
 * For one token, each lane of add_coded_rows is a chain of fused multiply-adds. The same chains are run here
 * one after the other, and then added in the same way, so the bits are the same. */
#pragma once

#include "base/thread_buffer.h"

enum {
    PANEL_TILE_ROWS = LANES >= 16 ? 8 : 6,
    PANEL_TOKENS = 2 * LANES,
    HELD_STEPS = LANES >= 16 ? 64 : 32,
    ENTRY_PAIRS = NW_ENTRY_WIDTH / 2,
    CENTROIDS_A_VECTOR = LANES / ENTRY_PAIRS,
    TERMS_A_STEP = NW_STEP_INPUTS / LANES /* of one chain */
};

typedef struct {
    uint16_t indices[HELD_STEPS][NW_PANEL_ROWS][NW_STEP_INDICES];
    float chains[NW_PANEL_ROWS][LANES][NW_MOST_TOKENS];
    const uint8_t *upcoming, *upcoming_end; /* the indices of the next rows, as far as they are not fetched */
} panel_room;
_Static_assert(sizeof(panel_room) <= NW_THREAD_BUFFER_BYTES, "it is kept in a thread's buffer");

/* The words of so many rows are spread at once. */
enum { SPREAD_ROWS = LANES >= 8 ? 4 : 2 };
typedef uint64_t index_words __attribute__((vector_size(SPREAD_ROWS * sizeof(uint64_t))));

/* Gives each index 16 bits. Bands past the last repeat it. */
SPECIALIZED void unpack_indices(int index_bits, const nw_packed *matrix, int64_t first_row,
                                int64_t first_step, int64_t steps, panel_room *room)
{
    const nw_coded *coded = &matrix->coded;
    const int64_t step_bytes = (NW_STEP_INDICES * index_bits + 7) / 8;
    const uint64_t two = (UINT64_C(1) << 2 * index_bits) - 1,
                   firsts = ((UINT64_C(1) << index_bits) - 1) * 0x100000001;
    const uint8_t *bands[NW_PANEL_ROWS / NW_CODED_ROWS];
    for (int64_t top = 0; top < NW_PANEL_ROWS; top += NW_CODED_ROWS) {
        const int64_t band = nw_min(first_row + top, matrix->tensor.layout.rows - 1) / NW_CODED_ROWS;
        bands[top / NW_CODED_ROWS] =
            coded->indices + (band * coded->steps + first_step) * NW_CODED_ROWS * step_bytes;
    }
    for (int64_t step = 0; step < steps; step++) {
        for (int64_t top = 0; top < NW_PANEL_ROWS; top += NW_CODED_ROWS) {
            const uint8_t *packed = bands[top / NW_CODED_ROWS] + step * NW_CODED_ROWS * step_bytes;
            prefetch_ahead(packed);
#pragma GCC unroll 4
            for (int row = 0; row < NW_CODED_ROWS; row += SPREAD_ROWS) {
                index_words spread = {0};
#pragma GCC unroll 4
                for (int at = 0; at < SPREAD_ROWS; at++, packed += step_bytes) {
                    uint64_t word;
                    memcpy(&word, packed, sizeof word);
                    spread[at] = word;
                }
                spread = (spread & two) | (spread >> 2 * index_bits) << 32;
                spread = (spread & firsts) | (spread >> index_bits & firsts) << 16;
                memcpy(room->indices[step][top + row], &spread, sizeof spread);
            }
        }
    }
}

/* Goes on with one chain of each of the tile's rows, whose sums for PANEL_TOKENS tokens are at `sums`. The
 * chain takes one pair of coordinates, from every CENTROIDS_A_VECTOR-th of the centroids. */
__attribute__((noinline)) static void extend_chains(const float *pairs, const uint16_t *indices,
                                                    const float *x, int64_t steps, float *sums)
{
    enum { ROW_STRIDE = LANES * NW_MOST_TOKENS };
    vector held[PANEL_TILE_ROWS][2];
#pragma GCC unroll 8
    for (ptrdiff_t row = 0; row < PANEL_TILE_ROWS; row++) {
        held[row][0] = load(sums + row * ROW_STRIDE);
        held[row][1] = load(sums + row * ROW_STRIDE + LANES);
    }
    for (; steps > 0; steps--, indices += (ptrdiff_t)NW_PANEL_ROWS * NW_STEP_INDICES) {
#pragma GCC unroll 8
        for (ptrdiff_t term = 0; term < TERMS_A_STEP; term++, x += PANEL_TOKENS) {
            const vector low = load(x), high = load(x + LANES);
#pragma GCC unroll 8
            for (ptrdiff_t row = 0; row < PANEL_TILE_ROWS; row++) {
                const size_t index = indices[row * NW_STEP_INDICES + term / 2 * CENTROIDS_A_VECTOR];
                const vector weight = splat(pairs[2 * index + term % 2]);
                held[row][0] = multiply_add(weight, low, held[row][0]);
                held[row][1] = multiply_add(weight, high, held[row][1]);
            }
        }
    }
#pragma GCC unroll 8
    for (ptrdiff_t row = 0; row < PANEL_TILE_ROWS; row++) {
        store(sums + row * ROW_STRIDE, held[row][0]);
        store(sums + row * ROW_STRIDE + LANES, held[row][1]);
    }
}

static inline void fetch_upcoming(panel_room *room)
{
    enum { LINES = 4, LINE_BYTES = 64 };
    for (int line = 0; line < LINES && room->upcoming < room->upcoming_end;
         line++, room->upcoming += LINE_BYTES)
        __builtin_prefetch(room->upcoming, 0, 2);
}

/* One pair of coordinates at a time, so that its part of the codebook stays in the first-level cache. */
static void multiply_steps(const nw_packed *matrix, nw_panel_operands operands, int tokens, int64_t pair,
                           int64_t first_step, int64_t steps, panel_room *room)
{
    const int64_t chain_floats = matrix->input_floats / LANES * PANEL_TOKENS,
                  skipped =
                      (pair / ENTRY_PAIRS * matrix->coded.steps + first_step) * TERMS_A_STEP * PANEL_TOKENS;
    for (int64_t chain = pair % ENTRY_PAIRS; chain < LANES; chain += ENTRY_PAIRS)
        for (int64_t first = 0; first < tokens; first += PANEL_TOKENS)
            for (int64_t top = 0; top < NW_PANEL_ROWS; top += PANEL_TILE_ROWS) {
                fetch_upcoming(room);
                extend_chains(operands.pairs + 2 * pair * matrix->tensor.layout.centroids,
                              room->indices[0][top] + chain / ENTRY_PAIRS,
                              operands.inputs + (first / PANEL_TOKENS * LANES + chain) * chain_floats +
                                  skipped,
                              steps, room->chains[top][chain] + first);
            }
}

static void add_chains(const panel_room *room, int tokens, float *sums)
{
    for (ptrdiff_t top = 0; top < NW_PANEL_ROWS; top += LANES)
        for (ptrdiff_t first = 0; first < tokens; first += LANES) {
            vector square[LANES];
            for (ptrdiff_t row = 0; row < LANES; row++) {
                vector chains[LANES];
#pragma GCC unroll 16
                for (int chain = 0; chain < LANES; chain++)
                    chains[chain] = load(room->chains[top + row][chain] + first);
                square[row] = sum_as_lanes(chains);
            }
            transpose_lanes(square);
#pragma GCC unroll 16
            for (ptrdiff_t token = 0; token < LANES; token++)
                store(sums + (first + token) * NW_PANEL_ROWS + top, square[token]);
        }
}

static void coded_panel(const nw_packed *matrix, nw_panel_operands operands, int tokens, int64_t first_row,
                        float *sums)
{
    const nw_coded *coded = &matrix->coded;
    const int index_bits = matrix->tensor.layout.index_bits;
    const int64_t pairs = nw_ceil_div(matrix->tensor.layout.dim, 2);
    panel_room *room = nw_thread_buffer_take();
    const int64_t rows = matrix->tensor.layout.rows, row_bytes = coded->steps * coded->step_bytes,
                  next = first_row + operands.rows_ahead;
    room->upcoming = coded->indices + nw_min(next, rows) * row_bytes;
    room->upcoming_end = coded->indices + nw_min(next + NW_PANEL_ROWS, rows) * row_bytes;
    memset(room->chains, 0, sizeof room->chains);
    for (int64_t first_pair = 0; first_pair < pairs; first_pair += ENTRY_PAIRS)
        for (int64_t step = 0; step < coded->steps; step += HELD_STEPS) {
            const int64_t steps = nw_min(HELD_STEPS, coded->steps - step);
            if (index_bits == 12)
                unpack_indices(12, matrix, first_row, step, steps, room);
            else
                unpack_indices(index_bits, matrix, first_row, step, steps, room);
            for (int64_t pair = first_pair; pair < nw_min(first_pair + ENTRY_PAIRS, pairs); pair++)
                multiply_steps(matrix, operands, tokens, pair, step, steps, room);
        }
    add_chains(room, tokens, sums);
    nw_thread_buffer_give_back(room);
}
