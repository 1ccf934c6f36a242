/* The band kernels of the byte-coded arrangement. Only rounded_loops.h includes this, and it says what the
 * tier's steps do.
 *
 * A step's sum over a row is exact, and is scaled once. So the two kernels give the same bits, though they
 * add its products in different orders. */
#pragma once

enum {
    BAND_ROWS = NW_BYTE_CODED_VECTORS * LANES,
    BAND_WORDS = BAND_ROWS / NW_STEP_INDICES /* of indices, for each subvector of a step */
};

/* The centroids of LANES / 2 rows from `row` on, in the words at `indices`, which moves past those that it
 * has used up. With 4096 centroids, the codebook fits the L1 cache, and the time goes to one load for each
 * index. */
SPECIALIZED words next_centroids(const nw_packed *matrix, const uint8_t **indices, int row)
{
    const int64_t word_bytes = matrix->coded.step_bytes;
    const int first = row % NW_STEP_INDICES;
    const words centroids =
        centroids_of(matrix->coded.bytes, *indices, word_bytes, matrix->tensor.layout.index_bits, first);
    *indices += (first + LANES / 2) / NW_STEP_INDICES * word_bytes;
    __asm__("" : "+r"(*indices)); /* or GCC keeps a pointer for each word, on the stack */
    return centroids;
}

SPECIALIZED const uint8_t *step_of(const nw_packed *matrix, int64_t band, int64_t step)
{
    const nw_coded *coded = &matrix->coded;
    const uint8_t *indices = coded->indices + (band * coded->steps + step) * BAND_ROWS * coded->step_bytes;
#pragma GCC unroll 4
    for (int byte = 0; byte < BAND_ROWS * (int)sizeof(uint64_t); byte += CACHE_LINE)
        __builtin_prefetch(indices + HEADERS_AHEAD + byte);
    return indices;
}

SPECIALIZED words start_of(const nw_rounded_run *input)
{
    return BYTE_BIAS != 0 ? repeat_word(input->starts) : (words){0};
}

/* For one token, the centroids are multiplied as they come, with two lanes for each row. */
static void byte_coded_band(const nw_packed *matrix, const float *x, int64_t band, float *sums)
{
    vector totals[NW_BYTE_CODED_VECTORS] = {0};
    for (int64_t step = 0; step < matrix->coded.steps; step++) {
        const uint8_t *indices = step_of(matrix, band, step);
        const nw_rounded_run *input = runs_of(matrix, x, 0) + step;
        words halves[2 * NW_BYTE_CODED_VECTORS] = {0};
#pragma GCC unroll 4
        for (int subvector = 0; subvector < NW_STEP_INDICES; subvector++) {
            const words inputs = repeat_pair(input->codes + (ptrdiff_t)subvector * NW_ENTRY_WIDTH);
#pragma GCC unroll 4
            for (int half = 0; half < 2 * NW_BYTE_CODED_VECTORS; half++) {
                const words codes = next_centroids(matrix, &indices, half * LANES / 2);
                halves[half] = add_products(halves[half], &codes, &inputs, 1, 8);
            }
        }
#pragma GCC unroll 2
        for (ptrdiff_t at = 0; at < NW_BYTE_CODED_VECTORS; at++) {
            const words low = halves[2 * at], high = halves[2 * at + 1];
            totals[at] = multiply_add(as_floats(start_of(input) + evens_of(low, high) + odds_of(low, high)),
                                      splat(input->scale), totals[at]);
        }
    }
    memcpy(sums, totals, sizeof totals);
}

/* A step of LANES rows as codes[quads], with a lane for each row. The first quads are the subvectors' heads.
 * Then come their tails, if they have any, two to a quad where they fit. */
SPECIALIZED void unpack_step(int quads, const nw_packed *matrix, const uint8_t *indices, int row,
                             words *codes)
{
    words *tails = codes + NW_STEP_INDICES;
#pragma GCC unroll 4
    for (int subvector = 0; subvector < NW_STEP_INDICES; subvector++) {
        const uint8_t *own =
            indices + (subvector * BAND_WORDS + row / NW_STEP_INDICES) * matrix->coded.step_bytes;
        const words low = next_centroids(matrix, &own, row),
                    high = next_centroids(matrix, &own, row + LANES / 2);
        codes[subvector] = evens_of(low, high);
        if (quads == QUADS)
            tails[subvector] = odds_of(low, high);
        else if (quads > NW_STEP_INDICES && subvector % 2 == 0)
            tails[subvector / 2] = odds_of(low, high);
        else if (quads > NW_STEP_INDICES)
            tails[subvector / 2] |= odds_of(low, high) << 16;
    }
}

/* Where a run has the inputs of one of unpack_step's quads. */
SPECIALIZED ptrdiff_t place_of_quad(int quads, ptrdiff_t quad)
{
    if (quad < NW_STEP_INDICES)
        return quad * NW_ENTRY_WIDTH;
    return (quad - NW_STEP_INDICES) * (quads == QUADS ? 1 : 2) * NW_ENTRY_WIDTH + NW_ENTRY_WIDTH / 2;
}

/* For several tokens, a step is unpacked once, and stays in registers while they all pass over it. */
SPECIALIZED void byte_coded_batch_loop(int quads, const nw_packed *matrix, const float *x, int tokens,
                                       int64_t band, float *restrict sums)
{
    enum { TOGETHER = LANES >= 16 ? NW_BYTE_CODED_VECTORS : 1 }; /* as many as the registers hold */
    const int64_t stride = matrix->input_stride;
    memset(sums, 0, (size_t)tokens * BAND_ROWS * sizeof *sums);
    for (int64_t step = 0; step < matrix->coded.steps; step++) {
        const uint8_t *indices = step_of(matrix, band, step);
#pragma GCC unroll 2
        for (int row = 0; row < BAND_ROWS; row += TOGETHER * LANES) {
            words codes[TOGETHER][QUADS];
#pragma GCC unroll 2
            for (int at = 0; at < TOGETHER; at++)
                unpack_step(quads, matrix, indices, row + at * LANES, codes[at]);
            for (ptrdiff_t token = 0; token < tokens; token++) {
                const nw_rounded_run *input = (const nw_rounded_run *)(x + token * stride) + step;
                __builtin_prefetch(input + 2);
                words inputs[QUADS];
#pragma GCC unroll 8
                for (int quad = 0; quad < quads; quad++)
                    inputs[quad] = repeat_word(input->codes + place_of_quad(quads, quad));
#pragma GCC unroll 2
                for (ptrdiff_t at = 0; at < TOGETHER; at++) {
                    float *totals = sums + token * BAND_ROWS + row + at * LANES;
                    const words products = add_products(start_of(input), codes[at], inputs, quads, 8);
                    store(totals, multiply_add(as_floats(products), splat(input->scale), load(totals)));
                }
            }
        }
    }
}

static int byte_coded_batch(const nw_packed *matrix, const float *x, int tokens, int64_t band, float *sums)
{
    const int dim = matrix->tensor.layout.dim;
    if (dim <= NW_ENTRY_WIDTH / 2)
        byte_coded_batch_loop(NW_STEP_INDICES, matrix, x, tokens, band, sums);
    else if (dim <= NW_PAIRED_TAILS_DIM)
        byte_coded_batch_loop(NW_STEP_INDICES * 3 / 2, matrix, x, tokens, band, sums);
    else
        byte_coded_batch_loop(QUADS, matrix, x, tokens, band, sums);
    return tokens;
}
