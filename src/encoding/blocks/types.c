/* The layouts are llama.cpp's, and are checked against its `gguf` Python package. */
#include "encoding/blocks/types.h"

const char *const nw_gguf_type_names[] = {"F16",   "Q8_0",    "Q5_1",  "Q5_0",   "Q4_0",    "Q6_K",
                                          "Q5_K",  "Q4_K",    "Q3_K",  "Q2_K",   "IQ4_NL",  "IQ4_XS",
                                          "IQ3_S", "IQ3_XXS", "IQ2_S", "IQ2_XS", "IQ2_XXS", NULL};

static const int8_t iq4_levels[NW_CODE_LEVELS] = {-127, -104, -83, -65, -49, -35, -22, -10,
                                                  1,    13,   25,  38,  53,  69,  89,  113};

/* clang-format off */
#define AT(member) ((int)offsetof(nw_block_fields, member))

/* Each run of `run` bytes from `byte` on holds that many numbers in its lowest `bits` bits, the next as many in
 * the bits above those, and so on until it is full. A run of 1 is plain packing. */
#define PLANES(member, count, shift, bits, byte, run) \
    {AT(member), count, shift, bits, 8 * (byte), {run, 8 / (bits)}, {8, bits, 8 * (run)}, 0}
/* Numbers that lie `stride` bits apart. */
#define SPACED(member, count, shift, bits, start, stride) \
    {AT(member), count, shift, bits, start, {count, 1}, {stride, 0, 0}, 0}
/* Two's complement, which is the count from -128 with its top bit inverted. */
#define SIGNED_BYTES(member, count, byte) {AT(member), count, 0, 8, 8 * (byte), {count, 1}, {8, 0, 0}, 0x80}
#define HALF(member, byte) SPACED(member, 2, 0, 8, 8 * (byte), 8)

/* Eight steps and eight mins of 6 bits, in the 12 bytes from byte 4. */
#define SIX_BIT_STEPS_AND_MINS \
    SPACED(steps, 4, 0, 6, 32, 8), SPACED(steps[4], 4, 0, 4, 96, 8), SPACED(steps[4], 4, 4, 2, 38, 8), \
    SPACED(mins, 4, 0, 6, 64, 8), SPACED(mins[4], 4, 0, 4, 100, 8), SPACED(mins[4], 4, 4, 2, 70, 8)

/* A 32-bit word for each group, `stride` bits apart: four sets of 7 signs, and the step. */
#define SIGN_WORDS(start, stride) \
    {AT(signs), 32, 0, 7, start, {4, 8}, {7, stride, 0}, 0}, SPACED(steps, 8, 0, 4, (start) + 28, stride)

#define CODES(least, most) .scale_type = NW_F16, .least_code = (least), .most_code = (most)
#define SMALL_BLOCK .block = 32, .group = 32, .least_step = 1, .most_step = 1, .step_unit = 1
#define STEPS(columns, least, most) \
    .block = NW_GGUF_BLOCK, .group = (columns), .least_step = (least), .most_step = (most), .step_unit = 1
#define GRID(points, most, columns, unit) \
    CODES(-(most), most), .positive_scale = true, .grid = &(points), .block = NW_GGUF_BLOCK, .group = (columns), \
    .most_step = 15, .step_offset = 0.5F, .step_unit = (unit)

const nw_gguf_type_row nw_gguf_types[NW_TYPES] = {
    [NW_TYPE_F16] = {1, 2, NW_TYPE_F16, {CODES(-1, 1), .block = 1, .group = 1, .most_step = 1, .step_unit = 1},
        {HALF(scale, 0)}},
    /* llama.cpp's products move the codes' signs to the input, so they cannot take -128. */
    [NW_TYPE_Q8_0] = {8, 34, NW_TYPE_F16, {CODES(-127, 127), SMALL_BLOCK},
        {HALF(scale, 0), SIGNED_BYTES(codes, 32, 2)}},
    [NW_TYPE_Q5_1] = {7, 24, NW_TYPE_F16, {CODES(0, 31), SMALL_BLOCK, .positive_scale = true, .most_min = 1},
        {HALF(scale, 0), HALF(min_scale, 2), PLANES(codes, 32, 4, 1, 4, 1), PLANES(codes, 32, 0, 4, 8, 16)}},
    [NW_TYPE_Q5_0] = {6, 22, NW_TYPE_F16, {CODES(-16, 15), SMALL_BLOCK},
        {HALF(scale, 0), PLANES(codes, 32, 4, 1, 2, 1), PLANES(codes, 32, 0, 4, 6, 16)}},
    [NW_TYPE_Q4_0] = {2, 18, NW_TYPE_F16, {CODES(-8, 7), SMALL_BLOCK},
        {HALF(scale, 0), PLANES(codes, 32, 0, 4, 2, 16)}},
    [NW_TYPE_Q6_K] = {14, 210, NW_TYPE_Q8_0, {CODES(-32, 31), STEPS(16, -128, 127)},
        {HALF(scale, 208), PLANES(codes, 256, 0, 4, 0, 64), PLANES(codes, 256, 4, 2, 128, 32),
         SIGNED_BYTES(steps, 16, 192)}},
    [NW_TYPE_Q5_K] = {13, 176, NW_TYPE_Q5_1,
        {CODES(0, 31), STEPS(32, 0, 63), .positive_scale = true, .most_min = 63},
        {HALF(scale, 0), HALF(min_scale, 2), SIX_BIT_STEPS_AND_MINS, PLANES(codes, 256, 4, 1, 16, 32),
         PLANES(codes, 256, 0, 4, 48, 32)}},
    [NW_TYPE_Q4_K] = {12, 144, NW_TYPE_Q5_0,
        {CODES(0, 15), STEPS(32, 0, 63), .positive_scale = true, .most_min = 63},
        {HALF(scale, 0), HALF(min_scale, 2), SIX_BIT_STEPS_AND_MINS, PLANES(codes, 256, 0, 4, 16, 32)}},
    [NW_TYPE_Q3_K] = {11, 110, NW_TYPE_Q4_0, {CODES(-4, 3), STEPS(16, -32, 31)},
        {HALF(scale, 108), PLANES(codes, 256, 2, 1, 0, 32), PLANES(codes, 256, 0, 2, 32, 32),
         PLANES(steps, 16, 0, 4, 96, 8), PLANES(steps, 16, 4, 2, 104, 4)}},
    [NW_TYPE_Q2_K] = {10, 84, NW_TYPE_Q4_0,
        {CODES(0, 3), STEPS(16, 0, 15), .positive_scale = true, .most_min = 15},
        {HALF(scale, 80), HALF(min_scale, 82), SPACED(steps, 16, 0, 4, 0, 8), SPACED(mins, 16, 0, 4, 4, 8),
         PLANES(codes, 256, 0, 2, 16, 32)}},
    [NW_TYPE_IQ4_NL] = {20, 18, NW_TYPE_F16, {CODES(-127, 113), SMALL_BLOCK, .levels = iq4_levels},
        {HALF(scale, 0), PLANES(codes, 32, 0, 4, 2, 16)}},
    [NW_TYPE_IQ4_XS] = {23, 136, NW_TYPE_IQ4_NL, {CODES(-127, 113), STEPS(32, -32, 31), .levels = iq4_levels},
        {HALF(scale, 0), PLANES(steps, 8, 4, 2, 2, 1), PLANES(steps, 8, 0, 4, 4, 1),
         PLANES(codes, 256, 0, 4, 8, 16)}},
    [NW_TYPE_IQ3_S] = {21, 110, NW_TYPE_IQ4_NL, {GRID(nw_iq3_s_grid, 15, 32, 2)},
        {HALF(scale, 0), SPACED(codes, 64, 0, 8, 16, 8), PLANES(high_points, 64, 0, 1, 66, 1),
         SPACED(signs, 32, 0, 8, 8 * 74, 8), PLANES(steps, 8, 0, 4, 106, 1)}},
    [NW_TYPE_IQ3_XXS] = {18, 98, NW_TYPE_IQ4_NL, {GRID(nw_iq3_xxs_grid, 62, 32, 0.5F), .even_signs = true},
        {HALF(scale, 0), SPACED(codes, 64, 0, 8, 16, 8), SIGN_WORDS(8 * 66, 32)}},
    [NW_TYPE_IQ2_S] = {22, 82, NW_TYPE_IQ4_NL, {GRID(nw_iq2_s_grid, 43, 16, 0.25F)},
        {HALF(scale, 0), SPACED(codes, 32, 0, 8, 16, 8), SPACED(signs, 32, 0, 8, 8 * 34, 8),
         PLANES(high_points, 32, 0, 2, 66, 1), PLANES(steps, 16, 0, 4, 74, 1)}},
    [NW_TYPE_IQ2_XS] = {17, 74, NW_TYPE_IQ4_NL, {GRID(nw_iq2_xs_grid, 43, 16, 0.25F), .even_signs = true},
        {HALF(scale, 0), SPACED(codes, 32, 0, 8, 16, 16), SPACED(high_points, 32, 0, 1, 24, 16),
         SPACED(signs, 32, 0, 7, 25, 16), PLANES(steps, 16, 0, 4, 66, 1)}},
    [NW_TYPE_IQ2_XXS] = {16, 66, NW_TYPE_IQ4_NL, {GRID(nw_iq2_xxs_grid, 43, 32, 0.25F), .even_signs = true},
        {HALF(scale, 0), {AT(codes), 32, 0, 8, 16, {4, 8}, {8, 64, 0}, 0}, SIGN_WORDS(48, 64)}},
};
/* clang-format on */

nw_gguf_type nw_gguf_type_for_width(nw_gguf_type type, int64_t columns)
{
    while (columns % nw_gguf_types[type].format.block != 0)
        type = nw_gguf_types[type].fallback;
    return type;
}

double nw_block_reach(const nw_block_format *format)
{
    /* Beyond this, the squares that rounding sums would overflow f32. */
    const double largest = format->scale_type == NW_F16 ? 65504 : 1e12;
    double step = nw_group_step(format, 1, format->most_step);
    return largest * (format->most_min ? format->most_min : step * format->most_code);
}
