/* The types of llama.cpp that we read but never write. A row is a run of their blocks, times row_scales[i],
 * which is the factor that a GGUF may keep beside a matrix. The tests compare them with llama.cpp's own
 * decoders. */
#include <math.h>

#include "base/numbers.h"
#include "encoding/encoding.h"
#include "encoding/small_floats.h"

static uint16_t word_at(const uint8_t *bytes, int index)
{
    return (uint16_t)(bytes[2 * (size_t)index] | bytes[2 * (size_t)index + 1] << 8);
}

/* A scale, a minimum, and 16 bytes, of which byte k has the codes of columns k and k + 16. */
static void widen_q4_1(const uint8_t *block, float *restrict out)
{
    const float scale = nw_from_f16(word_at(block, 0)), least = nw_from_f16(word_at(block, 1));
    for (int k = 0; k < 16; k++) {
        out[k] = (float)(block[4 + k] & 15) * scale + least;
        out[k + 16] = (float)(block[4 + k] >> 4) * scale + least;
    }
}

/* Eight weights of IQ1: a point of the grid, moved an eighth up or down. */
static void widen_point(int point, bool moves_down, float step, float *restrict out)
{
    const float shift = moves_down ? -0.125F : 0.125F;
    const int digits = nw_iq1_grid.points[point];
    for (int k = 0; k < 8; k++)
        out[k] = step * ((float)((digits >> 2 * k & 3) - 1) + shift);
}

/* A scale, the low bytes of 32 points, and a word for each four: their high bits, a step and a direction. */
static void widen_iq1_s(const uint8_t *block, float *restrict out)
{
    const float scale = nw_from_f16(word_at(block, 0));
    for (int at = 0; at < 32; at++, out += 8) {
        const int word = word_at(block + 34, at / 4);
        widen_point(block[2 + at] | (word >> at % 4 * 3 & 7) << 8, word >> 15,
                    scale * (float)(2 * (word >> 12 & 7) + 1), out);
    }
}

/* The low bytes of 32 points, four bits more for each, and four words. A word has four steps, each for two
 * points, and above them a quarter of the scale. */
static void widen_iq1_m(const uint8_t *block, float *restrict out)
{
    uint16_t half = 0;
    for (int quarter = 0; quarter < 4; quarter++)
        half |= (uint16_t)(word_at(block + 48, quarter) >> 12 << 4 * quarter);
    const float scale = nw_from_f16(half);
    for (int at = 0; at < 32; at++, out += 8) {
        const int more = block[32 + at / 2] >> at % 2 * 4,
                  step = word_at(block + 48, at / 8) >> at / 2 % 4 * 3 & 7;
        widen_point(block[at] | (more & 7) << 8, more & 8, scale * (float)(2 * step + 1), out);
    }
}

/* A byte is a fraction of 256 whose digits in base 3 are codes. The bytes come in three runs, and a run gives
 * its first digits, then its second ones, and so on. The scale is last. */
static void widen_tq1_0(const uint8_t *block, float *restrict out)
{
    static const struct {
        int bytes, digits;
    } runs[] = {{32, 5}, {16, 5}, {4, 4}};
    const float scale = nw_from_f16(word_at(block, 26));
    for (size_t run = 0; run < NW_COUNT(runs); block += runs[run++].bytes)
        for (int digit = 0, power = 1; digit < runs[run].digits; digit++, power *= 3)
            for (int k = 0; k < runs[run].bytes; k++)
                *out++ = (float)(((block[k] * power & 255) * 3 >> 8) - 1) * scale;
}

/* Two runs of 32 bytes, each with four planes of two bits, and the scale. */
static void widen_tq2_0(const uint8_t *block, float *restrict out)
{
    const float scale = nw_from_f16(word_at(block, 32));
    for (int plane = 0; plane < 8; plane++)
        for (int k = 0; k < 32; k++)
            *out++ = (float)((block[plane / 4 * 32 + k] >> plane % 4 * 2 & 3) - 1) * scale;
}

/* Four scales without a sign, of which a NaN counts as 0, and eight bytes for each. Byte k of those has the
 * codes of columns k and k + 8. */
static void widen_nvfp4(const uint8_t *block, float *restrict out)
{
    const uint8_t *codes = block + 4;
    for (int group = 0; group < 4; group++, codes += 8, out += NW_NVFP4_GROUP) {
        const float scale = nw_is_e4m3_nan(block[group]) ? 0 : nw_e4m3_values()[block[group] & 127];
        for (int k = 0; k < 8; k++) {
            out[k] = nw_e2m1_values[codes[k] & 15] * scale;
            out[k + 8] = nw_e2m1_values[codes[k] >> 4] * scale;
        }
    }
}

/* A scale, and a bit for each weight, which is set for a positive one. */
static void widen_q1_0(const uint8_t *block, float *restrict out)
{
    const float scale = nw_from_f16(word_at(block, 0));
    for (int k = 0; k < 128; k++)
        out[k] = block[2 + k / 8] >> k % 8 & 1 ? scale : -scale;
}

/* A scale, and two bits for each weight, which count from -1. */
static void widen_q2_0(const uint8_t *block, float *restrict out)
{
    const float scale = nw_from_f16(word_at(block, 0));
    for (int k = 0; k < 64; k++)
        out[k] = (float)((block[2 + k / 4] >> k % 4 * 2 & 3) - 1) * scale;
}

typedef struct {
    const char *name;
    uint64_t number;
    int columns, bytes; /* of a block */
    void (*widen)(const uint8_t *block, float *restrict out);
} foreign_type;

static const foreign_type types[] = {
    {"Q4_1", 3, 32, 20, widen_q4_1},     {"IQ1_S", 19, 256, 50, widen_iq1_s},
    {"IQ1_M", 29, 256, 56, widen_iq1_m}, {"TQ1_0", 34, 256, 54, widen_tq1_0},
    {"TQ2_0", 35, 256, 66, widen_tq2_0}, {"NVFP4", 40, 64, 36, widen_nvfp4},
    {"Q1_0", 41, 128, 18, widen_q1_0},   {"Q2_0", 42, 64, 18, widen_q2_0},
};

int nw_set_gguf_type(uint64_t number, nw_layout *layout)
{
    for (nw_gguf_type type = 0; type < NW_TYPES; type++)
        if (type != NW_TYPE_F16 && (uint64_t)nw_gguf_types[type].number == number) {
            layout->encoding = NW_GGUF;
            layout->type = type;
            return nw_gguf_types[type].format.block;
        }
    for (int type = 0; type < (int)NW_COUNT(types); type++)
        if (types[type].number == number) {
            layout->encoding = NW_FOREIGN_GGUF;
            layout->foreign_type = type;
            return types[type].columns;
        }
    return 0;
}

static int64_t row_bytes(const nw_layout *layout)
{
    return layout->columns / types[layout->foreign_type].columns * types[layout->foreign_type].bytes;
}

static bool is_possible(const nw_layout *layout)
{
    return !layout->is_vector && layout->columns % types[layout->foreign_type].columns == 0;
}

static int list_arrays(const nw_layout *layout, nw_tensor_array arrays[NW_TENSOR_PARTS])
{
    arrays[0] = (nw_tensor_array){.name = "blocks",
                                  .label = "GGUF blocks",
                                  .field = offsetof(nw_tensor, codes),
                                  .type = NW_BYTES,
                                  .rows = layout->rows,
                                  .columns = row_bytes(layout),
                                  .split = NW_EVEN_ROWS};
    arrays[1] = (nw_tensor_array){.field = offsetof(nw_tensor, row_scales),
                                  .type = NW_F32,
                                  .rows = layout->rows,
                                  .split = NW_EVEN_ROWS};
    return 2;
}

static void widen(const nw_tensor *tensor, int64_t row, int64_t first, int64_t count, float *restrict out)
{
    const foreign_type *type = &types[tensor->layout.foreign_type];
    const uint8_t *block =
        tensor->codes + row * row_bytes(&tensor->layout) + first / type->columns * type->bytes;
    const float factor = tensor->row_scales[row];
    for (int64_t skipped = first % type->columns; count > 0; skipped = 0, block += type->bytes) {
        float whole[NW_GGUF_BLOCK];
        type->widen(block, whole);
        const int64_t taken = nw_min(type->columns - skipped, count);
        for (int64_t j = 0; j < taken; j++)
            out[j] = whole[skipped + j] * factor;
        out += taken;
        count -= taken;
    }
}

/* A scale that is not finite spoils every weight of its block. */
static const char *check(nw_tensor *tensor)
{
    int64_t faults = 0;
#pragma omp parallel for schedule(static) reduction(+ : faults)
    for (int64_t row = 0; row < tensor->layout.rows; row++)
        for (int64_t at = 0; at < tensor->layout.columns; at += types[tensor->layout.foreign_type].columns) {
            float weight = 0;
            widen(tensor, row, at, 1, &weight);
            faults += !isfinite(weight);
        }
    return faults ? "a block's scale is not finite" : NULL;
}

static nw_short_text describe(const nw_layout *layout)
{
    nw_short_text text;
    (void)snprintf(text.text, sizeof text.text, "%s", types[layout->foreign_type].name);
    return text;
}

const nw_encoding_row nw_foreign_gguf_encoding = {
    .name = "gguf_foreign",
    .is_possible = is_possible,
    .arrays = list_arrays,
    .check = check,
    .widen = widen,
    .describe = describe,
};
