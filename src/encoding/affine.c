/* The integers of a quantized folder: W[i, j] = (code(i, j) - zero(i, j / group)) * values[i, j / group].
 *
 * Codes are unsigned, and lie as in integer.c. Without zero points, each is 2^(bits - 1). Unlike our own
 * integers, the scales have a type of their own, and a group may be of any length, the last one short. */
#include <float.h>
#include <math.h>

#include "base/numbers.h"
#include "encoding/encoding.h"

static int64_t groups_of(const nw_layout *layout)
{
    return nw_ceil_div(layout->columns, layout->group);
}

static bool is_possible(const nw_layout *layout)
{
    return !layout->is_vector && (layout->bits == 4 || layout->bits == 8);
}

static int list_arrays(const nw_layout *layout, nw_tensor_array arrays[NW_TENSOR_PARTS])
{
    arrays[0] = (nw_tensor_array){.name = "codes",
                                  .label = "integers",
                                  .field = offsetof(nw_tensor, codes),
                                  .type = NW_BYTES,
                                  .rows = layout->rows,
                                  .columns = nw_integer_row_bytes(layout),
                                  .split = NW_EVEN_ROWS};
    arrays[1] = (nw_tensor_array){.name = "scales",
                                  .label = "scales",
                                  .field = offsetof(nw_tensor, values),
                                  .type = (int)layout->scale_type,
                                  .rows = layout->rows,
                                  .columns = groups_of(layout),
                                  .split = NW_EVEN_ROWS};
    arrays[2] = (nw_tensor_array){.name = "zero_points",
                                  .label = "zero points",
                                  .field = offsetof(nw_tensor, group_bytes),
                                  .type = NW_BYTES,
                                  .rows = layout->rows,
                                  .columns = groups_of(layout),
                                  .split = NW_EVEN_ROWS};
    return layout->has_zero_points ? 3 : 2;
}

static float scale_at(const nw_tensor *tensor, int64_t at)
{
    const nw_dtype type = tensor->layout.scale_type;
    float scale;
    nw_widen(type, (const char *)tensor->values + at * nw_dtype_bytes(type), 1, &scale);
    return scale;
}

static const char *check(nw_tensor *tensor)
{
    bool overflows = false;
    for (int64_t at = 0, count = tensor->layout.rows * groups_of(&tensor->layout); at < count; at++)
        overflows |= !(fabsf(scale_at(tensor, at)) <= FLT_MAX / 256);
    return overflows ? "a scale is not finite (NaN or infinite); get a sound copy of the model" : NULL;
}

static void widen(const nw_tensor *tensor, int64_t row, int64_t first, int64_t count, float *restrict out)
{
    const nw_layout *layout = &tensor->layout;
    const uint8_t *codes = tensor->codes + row * nw_integer_row_bytes(layout);
    const int64_t before = row * groups_of(layout);
    for (int64_t group = first / layout->group, j = first; j < first + count; group++) {
        const float scale = scale_at(tensor, before + group);
        const int zero =
            layout->has_zero_points ? tensor->group_bytes[before + group] : 1 << (layout->bits - 1);
        for (const int64_t end = nw_min((group + 1) * layout->group, first + count); j < end; j++)
            *out++ =
                (float)((layout->bits == 8 ? codes[j] : codes[j >> 1] >> (j & 1) * 4 & 15) - zero) * scale;
    }
}

static nw_short_text describe(const nw_layout *layout)
{
    nw_short_text text;
    (void)snprintf(text.text, sizeof text.text, "source int%d, group %d", layout->bits, layout->group);
    return text;
}

static const char *const scale_types[NW_DTYPES] = {"F32", "F16", "BF16"};

const nw_encoding_row nw_affine_encoding = {
    .name = "affine",
    .format_version = 3,
    .is_source = true,
    .keys = {{"bits", NW_LAYOUT_FIELD(bits), 4, 8, NULL},
             {"group", NW_LAYOUT_FIELD(group), 1, NW_MAX_WEIGHT_SIDE, NULL},
             {"scale_dtype", NW_LAYOUT_FIELD(scale_type), 0, NW_DTYPES - 1, scale_types},
             {"zero_points", NW_LAYOUT_FIELD(has_zero_points), 0, 1, NULL}},
    .is_possible = is_possible,
    .arrays = list_arrays,
    .check = check,
    .widen = widen,
    .describe = describe,
};
