/* The band kernels, written once for every vector tier. The file that includes this one has included its
 * tier's primitives and kernels/vector/specialize.h, and defines these steps:
 *
 *   expand   widens the first stored values into the lanes of a mask's set bits, and zeroes the others
 *   pick     for each lane, the input of a group that the low bits of its position name
 *   look_up  LANES / 4 padded centroids, side by side
 *
 * No loop has a tail: what it reads past a row's end is finite, and meets zeros in x. */
#pragma once

#include "base/numbers.h"

enum { PREFETCH_BYTES = 1024 };

/* The hardware's own prefetcher stops at every page. */
SPECIALIZED void prefetch_ahead(const void *place)
{
    __builtin_prefetch((const char *)place + PREFETCH_BYTES);
}

/* The last band repeats the last row. */
SPECIALIZED int64_t row_of(const nw_packed *matrix, int64_t band, int stream)
{
    return nw_min(band * NW_BAND_STREAMS + stream, matrix->tensor.layout.rows - 1);
}

SPECIALIZED void add_each(const vector *totals, int count, float *sums)
{
#pragma GCC unroll 8
    for (int row = 0; row < count; row++)
        sums[row] = sum_lanes(totals[row]);
}

SPECIALIZED void dense_loop(nw_dtype dtype, const nw_packed *matrix, const float *x, int64_t band,
                            float *sums)
{
    int64_t columns = matrix->tensor.layout.columns, size = nw_dtype_bytes(dtype);
    const char *rows[NW_BAND_STREAMS];
    vector totals[NW_BAND_STREAMS] = {0};
    for (int stream = 0; stream < NW_BAND_STREAMS; stream++)
        rows[stream] = (const char *)matrix->tensor.values + row_of(matrix, band, stream) * columns * size;
    for (int64_t column = 0; column < columns; column += LANES) {
        vector inputs = load(x + column);
#pragma GCC unroll 8
        for (int stream = 0; stream < NW_BAND_STREAMS; stream++) {
            prefetch_ahead(rows[stream] + column * size);
            totals[stream] =
                multiply_add(load_stored(dtype, rows[stream] + column * size, 0), inputs, totals[stream]);
        }
    }
    add_each(totals, NW_BAND_STREAMS, sums);
}

static void dense_band(const nw_packed *matrix, const float *x, int64_t band, float *sums)
{
    FOR_DTYPE(matrix->tensor.layout.dtype, dense_loop, matrix, x, band, sums);
}

enum { STEP_BYTES = (LANES + 7) / 8, STEP_COLUMNS = 8 * STEP_BYTES };

/* Moves *values past those that it takes. */
SPECIALIZED vector add_masked_step(nw_dtype dtype, const void *sources, const uint8_t *masks,
                                   const char **values, const float *x, vector total)
{
    uint64_t bits = 0;
    memcpy(&bits, masks, STEP_BYTES);
#pragma GCC unroll 2
    for (int first = 0; first < STEP_COLUMNS; first += LANES) {
        const uint64_t mask = bits >> first & ((1U << LANES) - 1);
        total = multiply_add(expand(dtype, sources, *values, mask), load(x + first), total);
        *values += __builtin_popcountll(mask) * nw_dtype_bytes(dtype);
    }
    return total;
}

SPECIALIZED void masked_loop(nw_dtype dtype, const nw_packed *matrix, const float *x, int64_t band,
                             float *sums)
{
    const nw_masked *masked = &matrix->masked;
    const int64_t size = nw_dtype_bytes(dtype);
    const uint8_t *masks = masked->masks + band * masked->steps * NW_MASKED_ROWS * STEP_BYTES;
    const char *values = masked->values + masked->starts[band] * size;
    const void *sources = masked->sources;
    vector totals[NW_MASKED_ROWS] = {0};
    for (const float *end = x + masked->steps * STEP_COLUMNS; x < end; x += STEP_COLUMNS) {
        prefetch_ahead(masks);
#pragma GCC unroll 8
        for (int row = 0; row < NW_MASKED_ROWS; row++, masks += STEP_BYTES) {
            if (row % (4 / STEP_BYTES) == 0) /* once for each cache line of 16-bit values, were all kept */
                prefetch_ahead(values + (ptrdiff_t)3 * PREFETCH_BYTES);
            totals[row] = add_masked_step(dtype, sources, masks, &values, x, totals[row]);
        }
    }
    add_each(totals, NW_MASKED_ROWS, sums);
}

static void masked_band(const nw_packed *matrix, const float *x, int64_t band, float *sums)
{
    FOR_DTYPE(matrix->tensor.layout.dtype, masked_loop, matrix, x, band, sums);
}

/* Each lane is a row, so one load of a group's inputs serves them all and no lanes are added at the end. */
SPECIALIZED void grouped_loop(nw_dtype dtype, int position_bits, const nw_packed *matrix, const float *x,
                              int64_t band, float *sums)
{
    const nw_grouped *grouped = &matrix->grouped;
    int keep = matrix->tensor.layout.keep, group = matrix->tensor.layout.group, left_in_group = keep;
    int64_t slot_bytes = LANES * nw_dtype_bytes(dtype), tile_bytes = grouped->slots * slot_bytes;
    const char *values = (const char *)grouped->values + band * NW_BAND_STREAMS * tile_bytes;
    const words *next = (const words *)grouped->positions + band * NW_BAND_STREAMS * grouped->words;
    vector totals[NW_BAND_STREAMS] = {0};
    for (int64_t left = grouped->slots; left > 0; left -= 32 / position_bits, next++) {
        words positions[NW_BAND_STREAMS];
#pragma GCC unroll 8
        for (int tile = 0; tile < NW_BAND_STREAMS; tile++) {
            __builtin_prefetch(next + tile * grouped->words + 4);
            positions[tile] = next[tile * grouped->words];
        }
        for (int64_t slot = nw_min(left, 32 / position_bits); slot > 0; slot--, values += slot_bytes) {
#pragma GCC unroll 8
            for (int tile = 0; tile < NW_BAND_STREAMS; tile++) {
                prefetch_ahead(values + tile * tile_bytes);
                vector weights = load_stored(dtype, values + tile * tile_bytes, 0);
                totals[tile] = multiply_add(weights, pick(x, positions[tile], position_bits), totals[tile]);
                positions[tile] >>= position_bits;
            }
            if (--left_in_group == 0) {
                left_in_group = keep;
                x += group;
            }
        }
    }
#pragma GCC unroll 8
    for (int tile = 0; tile < NW_BAND_STREAMS; tile++) {
        vector total = totals[tile];
        memcpy(sums + (ptrdiff_t)tile * LANES, &total, sizeof total);
    }
}

static void grouped_band(const nw_packed *matrix, const float *x, int64_t band, float *sums)
{
    if (matrix->grouped.position_bits == 2)
        FOR_DTYPE(matrix->tensor.layout.dtype, grouped_loop, 2, matrix, x, band, sums);
    else
        FOR_DTYPE(matrix->tensor.layout.dtype, grouped_loop, 3, matrix, x, band, sums);
}

/* The time goes to L1 cache misses in the codebook, which is why its entries stay bf16. */
/* Sets totals[tokens][first, first + rows) for those rows of the band. The tokens share each look-up. */
SPECIALIZED void add_coded_rows(int index_bits, int tokens, int rows, int first, const nw_packed *matrix,
                                const float *x, int64_t band, vector (*totals)[NW_CODED_ROWS])
{
    const nw_coded *coded = &matrix->coded;
    const int64_t step_bytes = (NW_STEP_INDICES * index_bits + 7) / 8, stride = matrix->input_stride;
    vector held[NW_TOKENS_AT_ONCE][NW_CODED_ROWS] = {0};
    for (int64_t plane = 0; plane < coded->planes; plane++) {
        const uint16_t *entries = coded->entries + plane * matrix->tensor.layout.centroids * NW_ENTRY_WIDTH;
        const uint8_t *indices = coded->indices + (band * coded->steps * NW_CODED_ROWS + first) * step_bytes;
        for (int64_t step = 0; step < coded->steps;
             step++, x += NW_STEP_INPUTS, indices += NW_CODED_ROWS * step_bytes) {
            prefetch_ahead(indices);
#pragma GCC unroll 8
            for (int row = 0; row < rows; row++) {
                uint64_t word;
                memcpy(&word, indices + row * step_bytes, sizeof word);
#pragma GCC unroll 4
                for (int lane = 0; lane < NW_STEP_INPUTS / 2; lane += LANES) {
                    const words pairs = look_up(entries, word, lane / (NW_ENTRY_WIDTH / 2), index_bits);
#pragma GCC unroll 4
                    for (int token = 0; token < tokens; token++) {
                        const float *evens = x + token * stride + lane, *odds = evens + NW_STEP_INPUTS / 2;
                        held[token][row] = multiply_add((vector)(pairs << 16), load(evens), held[token][row]);
                        held[token][row] =
                            multiply_add((vector)(pairs & 0xFFFF0000U), load(odds), held[token][row]);
                    }
                }
            }
        }
    }
#pragma GCC unroll 4
    for (int token = 0; token < tokens; token++)
#pragma GCC unroll 8
        for (int row = 0; row < rows; row++)
            totals[token][first + row] = held[token][row];
}

SPECIALIZED void coded_loop(int index_bits, int tokens, const nw_packed *matrix, const float *x, int64_t band,
                            float *sums)
{
    /* So that the totals fill at most half of the registers. */
    const int rows = tokens == 1 ? NW_CODED_ROWS : LANES >= 16 ? 4 : 2;
    vector totals[NW_TOKENS_AT_ONCE][NW_CODED_ROWS];
    for (int first = 0; first < NW_CODED_ROWS; first += rows)
        add_coded_rows(index_bits, tokens, rows, first, matrix, x, band, totals);
    for (ptrdiff_t token = 0; token < tokens; token++)
        add_each(totals[token], NW_CODED_ROWS, sums + token * NW_CODED_ROWS);
}

SPECIALIZED void any_coded(int tokens, const nw_packed *matrix, const float *x, int64_t band, float *sums)
{
    int index_bits = matrix->tensor.layout.index_bits;
    if (index_bits == 12)
        coded_loop(12, tokens, matrix, x, band, sums);
    else if (index_bits == 14)
        coded_loop(14, tokens, matrix, x, band, sums);
    else
        coded_loop(index_bits, tokens, matrix, x, band, sums);
}

static void coded_band(const nw_packed *matrix, const float *x, int64_t band, float *sums)
{
    any_coded(1, matrix, x, band, sums);
}

static int coded_batch(const nw_packed *matrix, const float *x, int tokens, int64_t band, float *sums)
{
    if (tokens < NW_TOKENS_AT_ONCE)
        return 0;
    any_coded(NW_TOKENS_AT_ONCE, matrix, x, band, sums);
    return NW_TOKENS_AT_ONCE;
}

#include "kernels/matvec/coded_panel_loops.h"
#include "kernels/matvec/in_place_loops.h"

static void install_band_kernels(nw_matvec_kernels *kernels)
{
    kernels->sparse_in_place = sparse_in_place_band;
    kernels->vq_in_place = vq_in_place_band;
    kernels->lanes = LANES;
    kernels->multiply[NW_ARRANGED_DENSE] = dense_band;
    kernels->multiply[NW_ARRANGED_GROUPED] = grouped_band;
    kernels->multiply[NW_ARRANGED_MASKED] = masked_band;
    kernels->multiply[NW_ARRANGED_CODED] = coded_band;
    kernels->multiply_several[NW_ARRANGED_CODED] = coded_batch;
    kernels->multiply_panel[NW_ARRANGED_CODED] = coded_panel;
}
