/* Rearranges every kind of block into the one arrangement that nw_blocks describes. */
#include "base/numbers.h"
#include "encoding/encoding.h"
#include "encoding/small_floats.h"
#include "kernels/matvec/arrangements.h"

static bool has_blocks(const nw_layout *layout)
{
    return layout->encoding == NW_GGUF && layout->type != NW_TYPE_F16;
}

/* A source's symmetric integers lie as ours do. */
static bool has_integers(const nw_layout *layout)
{
    return layout->encoding == NW_INTEGER ||
           (layout->encoding == NW_AFFINE && !layout->has_zero_points && layout->group <= NW_MAX_BLOCK &&
            layout->columns % layout->group == 0);
}

bool nw_suits_blocks(const nw_layout *layout)
{
    if (layout->encoding == NW_MXFP4)
        return true;
    if (has_integers(layout))
        return layout->group % NW_RUN == 0;
    const bool is_plain = layout->encoding == NW_DENSE || layout->encoding == NW_GGUF;
    return has_blocks(layout) || (is_plain && layout->columns % NW_RUN == 0);
}

/* Where one row's part of a block goes. */
typedef struct {
    const nw_blocks *blocks;
    int64_t lanes, lane;
    uint32_t *codes;
    uint8_t *header;
} place;

static place place_of(const nw_packed *matrix, int64_t row, int64_t block)
{
    const nw_blocks *blocks = &matrix->blocks;
    const int64_t lanes = matrix->band_rows, at = row / lanes * blocks->blocks + block;
    return (place){blocks, lanes, row % lanes,
                   blocks->codes + at * blocks->block_runs * blocks->bits * lanes + row % lanes,
                   blocks->headers + at * blocks->header_bytes};
}

/* Packs `width` bits of each quad's bytes, from bit `first` up, into `width` words. */
static inline void put_planes(const uint32_t *quads, int first, int width, uint32_t *words, int64_t lanes)
{
    const uint32_t mask = ((1U << width) - 1) * 0x01010101U;
    for (int at = 0; at < width; at++) {
        uint32_t word = 0;
        for (int shift = 0; shift < 8; shift += width)
            word |= (*quads++ >> first & mask) << shift;
        words[at * lanes] = word;
    }
}

static void put_run(const place *to, int64_t run, const uint8_t *stored)
{
    const int bits = to->blocks->bits, low = nw_low_bits(bits);
    uint32_t quads[NW_RUN / 4], *words = to->codes + run * bits * to->lanes;
    memcpy(quads, stored, sizeof quads);
    put_planes(quads, 0, low, words, to->lanes);
    put_planes(quads, low, bits - low, words + low * to->lanes, to->lanes);
}

/* `which` is 0 for the scale and 1 for the min_scale. */
static void put_scale(const place *to, int which, float value)
{
    const nw_dtype type = to->blocks->scale_type;
    nw_narrow(type, &value, 1, to->header + (which * to->lanes + to->lane) * nw_dtype_bytes(type));
}

static void put_steps(const place *to, const nw_block_format *format, const nw_block_scales *scales)
{
    const nw_blocks *blocks = to->blocks;
    uint8_t *next =
        to->header + (1 + blocks->has_mins) * to->lanes * nw_dtype_bytes(blocks->scale_type) + to->lane;
    for (int column = 0; column < format->block; column += blocks->group, next += to->lanes) {
        const int group = column / format->group;
        /* A grid's steps are odd numbers of half units. */
        *next = (uint8_t)(format->grid ? 2 * scales->steps[group] + 1 : scales->steps[group]);
        if (blocks->steps == NW_STEPS_UNDER_MINS)
            *next |= (uint8_t)(scales->mins[group] << 4);
        if (blocks->steps == NW_STEPS_THEN_MINS)
            *(next += to->lanes) = (uint8_t)scales->mins[group];
    }
}

/* `stored_as` is by the byte of a code. */
static void put_gguf_row(const nw_packed *matrix, int64_t row, const uint8_t *stored_as)
{
    const nw_layout *layout = &matrix->tensor.layout;
    const nw_gguf_type_row *type = &nw_gguf_types[layout->type];
    const uint8_t *from = matrix->tensor.codes + row * nw_gguf_row_bytes(layout);
    for (int64_t block = 0; block < matrix->blocks.blocks; block++, from += type->bytes) {
        const place to = place_of(matrix, row, block);
        nw_block_scales scales;
        uint8_t codes[NW_GGUF_BLOCK];
        nw_gguf_unpack(layout->type, from, &scales, (int8_t *)codes);
        if (to.blocks->looks_up)
            for (int j = 0; j < type->format.block; j++)
                codes[j] = stored_as[codes[j]];
        else
            for (int j = 0, bias = to.blocks->bias; j < type->format.block; j++)
                codes[j] = (uint8_t)(codes[j] + bias);
        for (int64_t run = 0; run < to.blocks->block_runs; run++)
            put_run(&to, run, codes + run * NW_RUN);
        put_scale(&to, 0, scales.scale);
        if (to.blocks->has_mins)
            put_scale(&to, 1, scales.min_scale);
        if (to.blocks->steps != NW_NO_STEPS)
            put_steps(&to, &type->format, &scales);
    }
}

/* The levels are twice the values of the codes, which makes them whole. */
static void describe_mxfp4(nw_blocks *blocks)
{
    static const int levels[NW_CODE_LEVELS] = {0, 1, 2, 3, 4, 6, 8, 12, 0, -1, -2, -3, -4, -6, -8, -12};
    blocks->looks_up = true;
    blocks->bits = 4;
    blocks->scale_type = NW_BF16;
    for (int code = 0; code < NW_CODE_LEVELS; code++)
        blocks->levels[code] = (uint8_t)(levels[code] + blocks->bias);
}

static void put_mxfp4_row(const nw_packed *matrix, int64_t row)
{
    _Static_assert((int)NW_MXFP4_GROUP == (int)NW_RUN, "a block is one run");
    const uint8_t *from = matrix->tensor.codes + row * matrix->blocks.blocks * NW_MXFP4_BYTES;
    for (int64_t block = 0; block < matrix->blocks.blocks; block++, from += NW_MXFP4_BYTES) {
        const place to = place_of(matrix, row, block);
        uint8_t codes[NW_RUN];
        for (int j = 0; j < NW_RUN / 2; j++) {
            codes[j] = from[1 + j] & 15;
            codes[NW_RUN / 2 + j] = from[1 + j] >> 4;
        }
        put_run(&to, 0, codes);
        put_scale(&to, 0, nw_from_e8m0(from[0]) / 2);
    }
}

static void put_integer_row(const nw_packed *matrix, int64_t row)
{
    const nw_tensor *tensor = &matrix->tensor;
    const nw_blocks *blocks = &matrix->blocks;
    const uint8_t *from = tensor->codes + row * nw_integer_row_bytes(&tensor->layout);
    const int64_t size = nw_dtype_bytes(blocks->scale_type);
    for (int64_t block = 0; block < blocks->blocks; block++) {
        const place to = place_of(matrix, row, block);
        memcpy(to.header + to.lane * size,
               (const char *)tensor->values + (row * blocks->blocks + block) * size, (size_t)size);
        for (int64_t run = 0; run < blocks->block_runs; run++, from += NW_RUN * blocks->bits / 8) {
            uint8_t codes[NW_RUN];
            for (int j = 0; j < NW_RUN; j++)
                codes[j] =
                    (uint8_t)(blocks->bits == 8 ? from[j] - 128 + blocks->bias : from[j / 2] >> j % 2 * 4);
            put_run(&to, run, codes);
        }
    }
}

static void put_rounded_row(const nw_packed *matrix, int64_t row)
{
    for (int64_t block = 0; block < matrix->blocks.blocks; block++) {
        const place to = place_of(matrix, row, block);
        float weights[NW_RUN];
        uint8_t codes[NW_RUN];
        nw_encoding_of(&matrix->tensor.layout)->widen(&matrix->tensor, row, block * NW_RUN, NW_RUN, weights);
        put_scale(&to, 0, nw_round_run(weights, (int8_t *)codes));
        for (int j = 0; j < NW_RUN; j++)
            codes[j] = (uint8_t)(codes[j] + to.blocks->bias);
        put_run(&to, 0, codes);
    }
}

/* A grid's points are stored coordinate by coordinate, as levels with a sign: larger, but without a gather.
 */
static void describe_levels(const nw_block_format *format, nw_blocks *blocks, uint8_t *stored_as)
{
    const nw_grid *grid = format->grid;
    const int count = grid ? 2 * grid->level_count : NW_CODE_LEVELS;
    blocks->looks_up = true;
    blocks->bits = count <= 8 ? 3 : 4;
    blocks->group = count <= 8 ? NW_RUN / 2 : NW_RUN;
    for (int at = 0; at < count; at++) {
        const int level = grid ? grid->levels[at / 2] * (at % 2 ? -1 : 1) : format->levels[at];
        blocks->levels[at] = (uint8_t)(level + blocks->bias);
        stored_as[(uint8_t)level] = (uint8_t)at;
    }
}

static void describe_gguf(const nw_block_format *format, nw_blocks *blocks, uint8_t *stored_as)
{
    blocks->scale_type = format->scale_type;
    blocks->block_runs = format->block / NW_RUN;
    blocks->unit = format->grid ? format->step_unit / 2 : 1;
    blocks->has_mins = format->most_min > 0;
    if (format->group < format->block)
        blocks->steps = !blocks->has_mins       ? NW_STEPS
                        : format->most_min < 16 ? NW_STEPS_UNDER_MINS
                                                : NW_STEPS_THEN_MINS;
    if (format->grid || format->levels) {
        describe_levels(format, blocks, stored_as);
        return;
    }
    blocks->group = format->group;
    blocks->bits = 32 - __builtin_clz((unsigned)(format->most_code - format->least_code));
    if (blocks->bits < 8)
        blocks->bias = -format->least_code;
}

nw_status nw_arrange_blocks(nw_packed *matrix, const nw_matvec_kernels *kernels)
{
    const nw_layout layout = matrix->tensor.layout;
    nw_blocks *blocks = &matrix->blocks;
    uint8_t stored_as[256] = {0};
    *blocks = (nw_blocks){.bits = 8,
                          .group = NW_RUN,
                          .bias = kernels->byte_bias,
                          .scale_type = NW_F32,
                          .unit = 1,
                          .block_runs = 1};
    if (has_blocks(&layout))
        describe_gguf(&nw_gguf_types[layout.type].format, blocks, stored_as);
    if (layout.encoding == NW_MXFP4)
        describe_mxfp4(blocks);
    if (has_integers(&layout)) {
        blocks->bits = layout.bits;
        blocks->bias = layout.bits == 4 ? 8 : blocks->bias;
        blocks->scale_type = layout.encoding == NW_AFFINE ? layout.scale_type : layout.dtype;
        blocks->block_runs = layout.group / NW_RUN;
    }
    const int64_t lanes = matrix->band_rows = kernels->block_lanes;
    const int64_t bands = nw_ceil_div(layout.rows, lanes), runs = layout.columns / NW_RUN;
    const int64_t step_bytes = (blocks->steps != NW_NO_STEPS) + (blocks->steps == NW_STEPS_THEN_MINS);
    blocks->blocks = runs / blocks->block_runs;
    blocks->header_bytes = lanes * ((1 + blocks->has_mins) * nw_dtype_bytes(blocks->scale_type) +
                                    blocks->block_runs * NW_RUN / blocks->group * step_bytes);
    matrix->input_floats = nw_rounded_floats(runs);
    matrix->bytes = 0;
    blocks->codes = nw_packed_take(matrix, bands * runs * blocks->bits * lanes * (int64_t)sizeof(uint32_t));
    blocks->headers = nw_packed_take(matrix, bands * blocks->blocks * blocks->header_bytes);
    NW_TRY(nw_pool_status(&matrix->pool));
#pragma omp parallel for schedule(static)
    for (int64_t band = 0; band < bands; band++)
        for (int64_t row = band * lanes; row < nw_min(layout.rows, (band + 1) * lanes); row++)
            if (has_blocks(&layout))
                put_gguf_row(matrix, row, stored_as);
            else if (layout.encoding == NW_MXFP4)
                put_mxfp4_row(matrix, row);
            else if (has_integers(&layout))
                put_integer_row(matrix, row);
            else
                put_rounded_row(matrix, row);
    nw_tensor_free(&matrix->tensor);
    matrix->tensor.layout = layout;
    return NW_OK;
}
