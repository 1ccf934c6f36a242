/* llama.cpp's block formats, byte for byte: each row is a run of blocks of the layout's type.
 * Where llama.cpp takes the columns in another order, the tiled form has them in that order already. */
#include "base/numbers.h"
#include "encoding/blocks/types.h"
#include "encoding/encoding.h"

int64_t nw_gguf_row_bytes(const nw_layout *layout)
{
    const nw_gguf_type_row *type = &nw_gguf_types[layout->type];
    return layout->columns / type->format.block * type->bytes;
}

static bool is_possible(const nw_layout *layout)
{
    return !layout->is_vector && layout->columns % nw_gguf_types[layout->type].format.block == 0;
}

static int list_arrays(const nw_layout *layout, nw_tensor_array arrays[NW_TENSOR_PARTS])
{
    arrays[0] = (nw_tensor_array){.name = "blocks",
                                  .label = "GGUF blocks",
                                  .field = offsetof(nw_tensor, codes),
                                  .type = NW_BYTES,
                                  .rows = layout->rows,
                                  .columns = nw_gguf_row_bytes(layout),
                                  .split = NW_EVEN_ROWS,
                                  .gathered = true};
    return 1;
}

static const char *check(nw_tensor *tensor)
{
    const nw_layout *layout = &tensor->layout;
    int64_t blocks = layout->rows * (layout->columns / nw_gguf_types[layout->type].format.block);
    return nw_gguf_blocks_are_finite(layout->type, tensor->codes, blocks) ? NULL
                                                                          : "a block's scale is not finite";
}

static void widen_block(nw_gguf_type type, const uint8_t *bytes, float *restrict out)
{
    const nw_block_format *format = &nw_gguf_types[type].format;
    const int width = format->group;
    nw_block_scales scales;
    int8_t codes[NW_GGUF_BLOCK];
    nw_gguf_unpack(type, bytes, &scales, codes);
    for (int group = 0, first = 0; first < format->block; group++, first += width) {
        const float step = nw_group_step(format, scales.scale, scales.steps[group]);
        const float offset = scales.min_scale * (float)scales.mins[group];
        for (int j = first; j < first + width; j++)
            out[j] = step * (float)codes[j] - offset;
    }
}

static void widen(const nw_tensor *tensor, int64_t row, int64_t first, int64_t count, float *out)
{
    const nw_gguf_type type = tensor->layout.type;
    const int64_t block = nw_gguf_types[type].format.block, bytes = nw_gguf_types[type].bytes;
    const uint8_t *from = tensor->codes + row * nw_gguf_row_bytes(&tensor->layout) + first / block * bytes;
    if (type == NW_TYPE_F16) {
        nw_widen(NW_F16, from, count, out);
        return;
    }
    for (int64_t skipped = first % block, at = 0; at < count;
         at += block - skipped, skipped = 0, from += bytes) {
        float whole[NW_GGUF_BLOCK];
        bool fits = skipped == 0 && at + block <= count;
        widen_block(type, from, fits ? out + at : whole);
        if (!fits)
            memcpy(out + at, whole + skipped, (size_t)nw_min(block - skipped, count - at) * sizeof *out);
    }
}

static nw_short_text describe(const nw_layout *layout)
{
    nw_short_text text;
    (void)snprintf(text.text, sizeof text.text, "%s", nw_gguf_type_names[layout->type]);
    return text;
}

const nw_encoding_row nw_gguf_encoding = {
    .name = "gguf",
    .format_version = 2,
    .keys = {{"type", NW_LAYOUT_FIELD(type), 0, NW_TYPES - 1, nw_gguf_type_names}},
    .is_possible = is_possible,
    .arrays = list_arrays,
    .check = check,
    .widen = widen,
    .describe = describe,
};

int64_t nw_column_at(const nw_layout *layout, int64_t place)
{
    if (layout->encoding != NW_TILED_GGUF)
        return place;
    const int64_t run = layout->tiling.run, ways = layout->tiling.ways;
    return place / run % ways * (layout->columns / ways) + place / run / ways * run + place % run;
}

static int64_t place_of(const nw_layout *layout, int64_t column)
{
    const int64_t run = layout->tiling.run, ways = layout->tiling.ways, part = layout->columns / ways;
    return (column % part / run * ways + column / part) * run + column % run;
}

void nw_widen_places(const nw_tensor *tensor, const nw_layout *layout, int64_t row, int64_t first,
                     int64_t count, float *out)
{
    const int64_t run = layout->encoding == NW_TILED_GGUF ? layout->tiling.run : layout->columns;
    for (int64_t at = 0, length; at < count; at += length) {
        length = nw_min(count - at, run - (first + at) % run);
        nw_encoding_of(&tensor->layout)
            ->widen(tensor, row, nw_column_at(layout, first + at), length, out + at);
    }
}

static bool is_possible_tiled(const nw_layout *layout)
{
    return is_possible(layout) && layout->columns % ((int64_t)layout->tiling.run * layout->tiling.ways) == 0;
}

static void widen_tiled(const nw_tensor *tensor, int64_t row, int64_t first, int64_t count, float *out)
{
    const int64_t run = tensor->layout.tiling.run;
    for (int64_t at = 0, length; at < count; at += length) {
        length = nw_min(count - at, run - (first + at) % run);
        widen(tensor, row, place_of(&tensor->layout, first + at), length, out + at);
    }
}

const nw_encoding_row nw_tiled_gguf_encoding = {
    .name = "gguf_tiled",
    .format_version = 3,
    .keys = {{"type", NW_LAYOUT_FIELD(type), 0, NW_TYPES - 1, nw_gguf_type_names},
             {"run", NW_LAYOUT_FIELD(tiling.run), 1, NW_MAX_WEIGHT_SIDE, NULL},
             {"ways", NW_LAYOUT_FIELD(tiling.ways), 1, NW_MAX_WEIGHT_SIDE, NULL}},
    .is_possible = is_possible_tiled,
    .arrays = list_arrays,
    .check = check,
    .widen = widen_tiled,
    .describe = describe,
};
