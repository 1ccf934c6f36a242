/* The band kernels of the arrangements that round their input, written once for every vector tier. The file
 * that includes this one has included its tier's primitives and kernels/vector/specialize.h, and defines:
 *
 *   BYTE_BIAS     as `byte_bias` in nw_matvec_kernels
 *   add_products  adds to each lane of `sums` the products of its 4 bytes in each of codes[count] with
 *                 those in inputs[count], which are signed. Codes of fewer than 8 `bits` are unsigned
 *   levels_of     replaces each byte, which is below 16, by that entry of a table
 *   load_steps    LANES signed bytes, one to a lane
 *   repeat_pair   8 bytes in every pair of lanes
 *   evens_of      the even lanes of two vectors, in their order; odds_of likewise
 *   centroids_of  the entries that consecutive words of indices name, side by side, from index `first` on
 */
#pragma once

#include "base/numbers.h"

typedef int32_t integers __attribute__((vector_size(sizeof(words))));

enum { CACHE_LINE = 64, CODES_AHEAD = 4096, HEADERS_AHEAD = 1024, QUADS = NW_RUN / 4 };

SPECIALIZED vector as_floats(words values)
{
    return __builtin_convertvector((integers)values, vector);
}

SPECIALIZED words repeat_word(const void *from)
{
    uint32_t word;
    memcpy(&word, from, sizeof word);
    return (words){0} + word;
}

SPECIALIZED const nw_rounded_run *runs_of(const nw_packed *matrix, const float *x, int token)
{
    return (const nw_rounded_run *)(x + token * matrix->input_stride);
}

/* One quad's `width` bits from the words that hold them, moved to start at bit `first` of each byte. */
SPECIALIZED words plane_of(const words *planes, int width, int quad, int first)
{
    const words word = planes[quad * width / 8];
    const int shift = quad * width % 8 - first;
    return (shift >= 0 ? word >> shift : word << -shift) & (((1U << width) - 1) << first) * 0x01010101U;
}

SPECIALIZED words quad_of(const words *run, int bits, int quad)
{
    const int low = nw_low_bits(bits);
    const words codes = plane_of(run, low, quad, 0);
    return bits > low ? codes | plane_of(run + low, bits - low, quad, low) : codes;
}

/* Reads a group's steps and mins, and moves past them. */
SPECIALIZED void next_steps(nw_step_kind kind, const uint8_t **header, vector *steps, vector *mins)
{
    *steps = *mins = splat(1);
    if (kind == NW_NO_STEPS)
        return;
    const words first = load_steps(*header);
    *header += LANES;
    *steps = as_floats(kind == NW_STEPS_UNDER_MINS ? first & 15 : first);
    if (kind == NW_STEPS_UNDER_MINS)
        *mins = as_floats(first >> 4 & 15);
    if (kind == NW_STEPS_THEN_MINS) {
        *mins = as_floats(load_steps(*header));
        *header += LANES;
    }
}

/* What a loop over blocks is compiled for. */
typedef struct {
    int bits, group;
    bool looks_up, has_mins;
    nw_step_kind steps;
} block_kind;

/* Adds run `at` to each token's sums over the block: those that its scale multiplies, and its min_scale. */
SPECIALIZED void add_run(block_kind kind, int tokens, const nw_packed *matrix, const float *x, int64_t at,
                         const words *run, const uint8_t **header, vector *scaled, vector *offsets)
{
    const int quads = kind.group / 4, groups = NW_RUN / kind.group;
#pragma GCC unroll 8
    for (size_t byte = 0; byte < (size_t)kind.bits * sizeof *run; byte += CACHE_LINE)
        __builtin_prefetch((const char *)run + CODES_AHEAD + byte);
#pragma GCC unroll 2
    for (int group = 0; group < groups; group++) {
        words codes[QUADS];
#pragma GCC unroll 8
        for (int quad = 0; quad < quads; quad++) {
            codes[quad] = quad_of(run, kind.bits, group * quads + quad);
            if (kind.looks_up)
                codes[quad] = levels_of(matrix->blocks.levels, codes[quad]);
        }
        vector steps, mins;
        next_steps(kind.steps, header, &steps, &mins);
#pragma GCC unroll 4
        for (int token = 0; token < tokens; token++) {
            const nw_rounded_run *input = runs_of(matrix, x, token) + at;
            words inputs[QUADS];
#pragma GCC unroll 8
            for (int quad = 0; quad < quads; quad++)
                inputs[quad] = repeat_word(input->codes + (ptrdiff_t)4 * (group * quads + quad));
            const words sums = add_products(repeat_word(&input->starts[group]), codes, inputs, quads,
                                            kind.looks_up ? 8 : kind.bits);
            scaled[token] = multiply_add(as_floats(sums), steps * input->scale, scaled[token]);
            if (kind.has_mins)
                offsets[token] = multiply_add(mins, splat(input->totals[group]), offsets[token]);
        }
    }
}

/* Each lane is a row, so a group's scales are one vector and no lanes are added at the end. */
SPECIALIZED void blocks_loop(block_kind kind, int tokens, const nw_packed *matrix, const float *x,
                             int64_t band, float *sums)
{
    const nw_blocks *blocks = &matrix->blocks;
    const words *run = (const words *)blocks->codes + band * blocks->blocks * blocks->block_runs * kind.bits;
    const uint8_t *header = blocks->headers + band * blocks->blocks * blocks->header_bytes;
    const int64_t scale_bytes = (1 + kind.has_mins) * nw_dtype_bytes(blocks->scale_type) * LANES;
    vector totals[NW_TOKENS_AT_ONCE] = {0};
    for (int64_t block = 0, at = 0; block < blocks->blocks; block++) {
        const uint8_t *scales = header;
        header += scale_bytes;
        vector scaled[NW_TOKENS_AT_ONCE] = {0}, offsets[NW_TOKENS_AT_ONCE] = {0};
        for (const int64_t end = at + blocks->block_runs; at < end; at++, run += kind.bits) {
            __builtin_prefetch(header + HEADERS_AHEAD);
            add_run(kind, tokens, matrix, x, at, run, &header, scaled, offsets);
        }
#pragma GCC unroll 4
        for (int token = 0; token < tokens; token++) {
            totals[token] =
                multiply_add(load_stored(blocks->scale_type, scales, 0), scaled[token], totals[token]);
            if (kind.has_mins)
                totals[token] = multiply_add(-load_stored(blocks->scale_type, scales, LANES), offsets[token],
                                             totals[token]);
        }
    }
#pragma GCC unroll 4
    for (int token = 0; token < tokens; token++)
        store(sums + (ptrdiff_t)token * LANES, totals[token] * blocks->unit);
}

/* Every kind that blocks.c makes: bits, group, looks_up, has_mins and steps. */
#define BLOCK_KINDS(X)                                                                                       \
    X(2, 16, false, true, NW_STEPS_UNDER_MINS) /* Q2_K */                                                    \
    X(3, 16, false, false, NW_STEPS)           /* Q3_K */                                                    \
    X(3, 16, true, false, NW_STEPS)            /* IQ2 */                                                     \
    X(4, 32, false, false, NW_NO_STEPS)        /* Q4_0 and integers */                                       \
    X(4, 32, false, true, NW_STEPS_THEN_MINS)  /* Q4_K */                                                    \
    X(4, 32, true, false, NW_NO_STEPS)         /* IQ4_NL */                                                  \
    X(4, 32, true, false, NW_STEPS)            /* IQ4_XS and IQ3 */                                          \
    X(5, 32, false, false, NW_NO_STEPS)        /* Q5_0 */                                                    \
    X(5, 32, false, true, NW_NO_STEPS)         /* Q5_1 */                                                    \
    X(5, 32, false, true, NW_STEPS_THEN_MINS)  /* Q5_K */                                                    \
    X(6, 16, false, false, NW_STEPS)           /* Q6_K */                                                    \
    X(8, 32, false, false, NW_NO_STEPS)        /* Q8_0, integers and rounded weights */

SPECIALIZED bool is_of_kind(const nw_blocks *blocks, block_kind kind)
{
    return blocks->bits == kind.bits && blocks->group == kind.group && blocks->looks_up == kind.looks_up &&
           blocks->has_mins == kind.has_mins && blocks->steps == kind.steps;
}

SPECIALIZED void any_blocks(int tokens, const nw_packed *matrix, const float *x, int64_t band, float *sums)
{
#define RUN_IF_OF_KIND(...)                                                                                  \
    if (is_of_kind(&matrix->blocks, (block_kind){__VA_ARGS__}))                                              \
        blocks_loop((block_kind){__VA_ARGS__}, tokens, matrix, x, band, sums);
    BLOCK_KINDS(RUN_IF_OF_KIND)
#undef RUN_IF_OF_KIND
}

static void blocks_band(const nw_packed *matrix, const float *x, int64_t band, float *sums)
{
    any_blocks(1, matrix, x, band, sums);
}

static int blocks_batch(const nw_packed *matrix, const float *x, int tokens, int64_t band, float *sums)
{
    if (tokens < NW_TOKENS_AT_ONCE)
        return 0;
    any_blocks(NW_TOKENS_AT_ONCE, matrix, x, band, sums);
    return NW_TOKENS_AT_ONCE;
}

#include "kernels/matvec/byte_coded_loops.h"

static void install_rounded_kernels(nw_matvec_kernels *kernels)
{
    kernels->block_lanes = LANES;
    kernels->byte_bias = BYTE_BIAS;
    kernels->multiply[NW_ARRANGED_BLOCKS] = blocks_band;
    kernels->multiply_several[NW_ARRANGED_BLOCKS] = blocks_batch;
    kernels->multiply[NW_ARRANGED_BYTE_CODED] = byte_coded_band;
    kernels->multiply_several[NW_ARRANGED_BYTE_CODED] = byte_coded_batch;
}
