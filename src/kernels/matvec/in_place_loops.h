/* The band kernels that read a tensor's own arrays, on the steps of loops.h. Rows are too short for the
 * hardware's prefetcher, so each band fetches the next. */
#pragma once

SPECIALIZED void sparse_in_place_loop(nw_dtype dtype, const nw_packed *matrix, const float *x, int64_t band,
                                      float *sums)
{
    const nw_tensor *tensor = &matrix->tensor;
    const int64_t row_bytes = nw_mask_row_bytes(&tensor->layout), size = nw_dtype_bytes(dtype);
    const int64_t ahead = NW_BAND_STREAMS * tensor->layout.kept / tensor->layout.rows * size;
    const void *sources = matrix->masked.sources;
    const uint8_t *masks[NW_BAND_STREAMS];
    const char *values[NW_BAND_STREAMS];
    vector totals[NW_BAND_STREAMS] = {0};
    for (int stream = 0; stream < NW_BAND_STREAMS; stream++) {
        masks[stream] = tensor->mask + row_of(matrix, band, stream) * row_bytes;
        values[stream] =
            (const char *)tensor->values + tensor->row_starts[row_of(matrix, band, stream)] * size;
    }
    for (int64_t byte = 0; byte < row_bytes; byte += STEP_BYTES) {
        __builtin_prefetch(masks[0] + NW_BAND_STREAMS * (row_bytes + byte));
#pragma GCC unroll 8
        for (int stream = 0; stream < NW_BAND_STREAMS; stream++) {
            __builtin_prefetch(values[stream] + ahead, 0, 2);
            totals[stream] = add_masked_step(dtype, sources, masks[stream] + byte, &values[stream],
                                             x + 8 * byte, totals[stream]);
        }
    }
    add_each(totals, NW_BAND_STREAMS, sums);
}

static void sparse_in_place_band(const nw_packed *matrix, const float *x, int64_t band, float *sums)
{
    FOR_DTYPE(matrix->tensor.layout.dtype, sparse_in_place_loop, matrix, x, band, sums);
}

SPECIALIZED void vq_in_place_loop(int index_bits, const nw_packed *matrix, const float *x, int64_t band,
                                  float *sums)
{
    const nw_coded *coded = &matrix->coded;
    const int64_t row_bytes = nw_index_row_bytes(&matrix->tensor.layout);
    const uint8_t *rows[NW_BAND_STREAMS];
    vector totals[NW_BAND_STREAMS] = {0};
    for (int stream = 0; stream < NW_BAND_STREAMS; stream++)
        rows[stream] = matrix->tensor.indices + row_of(matrix, band, stream) * row_bytes;
    for (int64_t plane = 0; plane < coded->planes; plane++) {
        const uint16_t *entries = coded->entries + (plane << index_bits) * NW_ENTRY_WIDTH;
        for (int64_t step = 0; step < coded->steps; step++, x += NW_STEP_INPUTS) {
            const uint64_t bit = (uint64_t)step * NW_STEP_INDICES * (uint64_t)index_bits;
            __builtin_prefetch(rows[0] + NW_BAND_STREAMS * ((uint64_t)row_bytes + bit / 8));
#pragma GCC unroll 8
            for (int stream = 0; stream < NW_BAND_STREAMS; stream++) {
                uint64_t word;
                memcpy(&word, rows[stream] + bit / 8, sizeof word);
#pragma GCC unroll 4
                for (int lane = 0; lane < NW_STEP_INPUTS / 2; lane += LANES) {
                    const words pairs =
                        look_up(entries, word >> bit % 8, lane / (NW_ENTRY_WIDTH / 2), index_bits);
                    totals[stream] = multiply_add((vector)(pairs << 16), load(x + lane), totals[stream]);
                    totals[stream] = multiply_add((vector)(pairs & 0xFFFF0000U),
                                                  load(x + NW_STEP_INPUTS / 2 + lane), totals[stream]);
                }
            }
        }
    }
    add_each(totals, NW_BAND_STREAMS, sums);
}

static void vq_in_place_band(const nw_packed *matrix, const float *x, int64_t band, float *sums)
{
    int index_bits = matrix->tensor.layout.index_bits;
    if (index_bits == 12)
        vq_in_place_loop(12, matrix, x, band, sums);
    else if (index_bits == 14)
        vq_in_place_loop(14, matrix, x, band, sums);
    else
        vq_in_place_loop(index_bits, matrix, x, band, sums);
}
