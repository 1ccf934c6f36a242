/* W[i, j] = value(code(i, j)) * scale(i, j / group) + bias(i, j / group). */
#include "encoding/scheme.h"

#include <float.h>
#include <math.h>

#include "base/numbers.h"
#include "encoding/encoding.h"
#include "encoding/small_floats.h"

#define MLX(width)                                                                                           \
    {                                                                                                        \
        NW_SCHEME, NW_UNSIGNED_CODES, width, 64, .takes_group = true, .is_mlx = true                         \
    }

const nw_scheme_row nw_schemes[NW_SCHEMES] = {
    [NW_SCHEME_W4A16] = {NW_INTEGER, NW_SIGNED_CODES, 4, 128, .takes_group = true},
    [NW_SCHEME_W8A16] = {NW_INTEGER, NW_SIGNED_CODES, 8, 128, .takes_group = true},
    [NW_SCHEME_W8A8] = {NW_SCHEME, NW_SIGNED_CODES, 8, .scales = NW_GIVEN_SCALES, .inputs = NW_INT8_INPUTS},
    [NW_SCHEME_FP8_DYNAMIC] = {NW_SCHEME, NW_E4M3_CODES, 8, .scales = NW_GIVEN_SCALES,
                               .inputs = NW_E4M3_INPUTS},
    [NW_SCHEME_FP8_BLOCK] = {NW_SCHEME, NW_E4M3_CODES, 8, 128, 128, NW_GIVEN_SCALES,
                             .inputs = NW_E4M3_INPUTS},
    [NW_SCHEME_NVFP4] = {NW_SCHEME, NW_E2M1_CODES, 4, NW_NVFP4_GROUP, .scales = NW_E4M3_SCALES,
                         .inputs = NW_E2M1_INPUTS},
    [NW_SCHEME_NVFP4A16] = {NW_SCHEME, NW_E2M1_CODES, 4, NW_NVFP4_GROUP, .scales = NW_E4M3_SCALES},
    [NW_SCHEME_MXFP4A16] = {NW_SCHEME, NW_E2M1_CODES, 4, NW_MXFP4_GROUP, .scales = NW_E8M0_SCALES},
    [NW_SCHEME_MLX2] = MLX(2),
    [NW_SCHEME_MLX3] = MLX(3),
    [NW_SCHEME_MLX4] = MLX(4),
    [NW_SCHEME_MLX5] = MLX(5),
    [NW_SCHEME_MLX6] = MLX(6),
    [NW_SCHEME_MLX8] = MLX(8),
};

const char *const nw_scheme_names[] = {"W4A16", "W8A16",    "W8A8",     "FP8_DYNAMIC", "FP8_BLOCK",
                                       "NVFP4", "NVFP4A16", "MXFP4A16", "MLX2",        "MLX3",
                                       "MLX4",  "MLX5",     "MLX6",     "MLX8",        NULL};
_Static_assert(NW_COUNT(nw_scheme_names) == NW_SCHEMES + 1, "name every scheme, in order");

int64_t nw_scheme_row_bytes(const nw_layout *layout)
{
    return layout->columns * nw_schemes[layout->scheme].bits / 8;
}

static bool has_byte_scales(const nw_scheme_row *scheme)
{
    return scheme->scales == NW_E4M3_SCALES || scheme->scales == NW_E8M0_SCALES;
}

static bool is_possible(const nw_layout *layout)
{
    const nw_scheme_row *scheme = &nw_schemes[layout->scheme];
    const int64_t group = layout->group;
    return !layout->is_vector && scheme->encoding == NW_SCHEME && layout->columns % group == 0 &&
           (scheme->is_mlx ? group == 32 || group == 64 || group == 128
                           : group == (scheme->group ? scheme->group : layout->columns));
}

static int list_arrays(const nw_layout *layout, nw_tensor_array arrays[NW_TENSOR_PARTS])
{
    const nw_scheme_row *scheme = &nw_schemes[layout->scheme];
    const bool in_bytes = has_byte_scales(scheme);
    arrays[0] = (nw_tensor_array){"codes",      "codes",         offsetof(nw_tensor, codes),
                                  NW_BYTES,     layout->rows,    nw_scheme_row_bytes(layout),
                                  NW_EVEN_ROWS, .gathered = true};
    arrays[1] = arrays[2] =
        (nw_tensor_array){"scales",
                          "scales",
                          in_bytes ? offsetof(nw_tensor, group_bytes) : offsetof(nw_tensor, values),
                          in_bytes ? NW_BYTES : (int)layout->dtype,
                          layout->rows,
                          layout->columns / layout->group,
                          NW_EVEN_ROWS,
                          .gathered = true};
    arrays[2].name = "biases";
    arrays[2].field = offsetof(nw_tensor, biases);
    if (scheme->scales == NW_E4M3_SCALES)
        arrays[2] = (nw_tensor_array){"global_scales", "scales",         offsetof(nw_tensor, global_scales),
                                      NW_F32,          NW_GLOBAL_SCALES, .split = NW_ALL_ROWS};
    return scheme->is_mlx || scheme->scales == NW_E4M3_SCALES ? 3 : 2;
}

static int64_t place_of(const nw_layout *layout, int64_t row, int64_t group)
{
    return row * (layout->columns / layout->group) + group;
}

static float stored_at(nw_dtype dtype, const void *values, int64_t at)
{
    return dtype == NW_F32    ? ((const float *)values)[at]
           : dtype == NW_BF16 ? nw_from_bf16(((const uint16_t *)values)[at])
                              : nw_from_f16(((const uint16_t *)values)[at]);
}

static float scale_at(const nw_tensor *tensor, const float *e4m3_values, int64_t at)
{
    const nw_scale_kind kind = nw_schemes[tensor->layout.scheme].scales;
    return kind == NW_E4M3_SCALES
               ? e4m3_values[tensor->group_bytes[at]] / tensor->global_scales[NW_WEIGHT_GLOBAL_SCALE]
           : kind == NW_E8M0_SCALES ? nw_from_e8m0(tensor->group_bytes[at])
                                    : stored_at(tensor->layout.dtype, tensor->values, at);
}

float nw_scheme_scale(const nw_tensor *tensor, int64_t row, int64_t group)
{
    return scale_at(tensor, nw_e4m3_values(), place_of(&tensor->layout, row, group));
}

float nw_scheme_bias(const nw_tensor *tensor, int64_t row, int64_t group)
{
    const nw_layout *layout = &tensor->layout;
    return nw_schemes[layout->scheme].is_mlx
               ? stored_at(layout->dtype, tensor->biases, place_of(layout, row, group))
               : 0;
}

void nw_scheme_set_scale(nw_tensor *tensor, int64_t row, int64_t group, float scale, float bias)
{
    const nw_layout *layout = &tensor->layout;
    const nw_scheme_row *scheme = &nw_schemes[layout->scheme];
    const int64_t at = place_of(layout, row, group), size = nw_dtype_bytes(layout->dtype);
    if (scheme->scales == NW_E4M3_SCALES)
        tensor->group_bytes[at] =
            nw_e4m3_code(nw_nearest_e4m3(scale * tensor->global_scales[NW_WEIGHT_GLOBAL_SCALE]));
    else if (scheme->scales == NW_E8M0_SCALES)
        tensor->group_bytes[at] = (uint8_t)(nw_float_bits(scale) >> 23);
    else
        nw_narrow(layout->dtype, &scale, 1, (char *)tensor->values + at * size);
    if (scheme->is_mlx)
        nw_narrow(layout->dtype, &bias, 1, (char *)tensor->biases + at * size);
}

void nw_scheme_set_codes(nw_tensor *tensor, int64_t row, int64_t first, int64_t count, const uint8_t *codes)
{
    const int bits = nw_schemes[tensor->layout.scheme].bits;
    uint8_t *bytes = tensor->codes + row * nw_scheme_row_bytes(&tensor->layout) + first * bits / 8;
    if (bits == 8) {
        memcpy(bytes, codes, (size_t)count);
        return;
    }
    /* Below 8 bits, a group is whole runs of eight codes, which are whole bytes. */
    for (int64_t j = 0; j < count; j += 8) {
        uint64_t word = 0;
        for (int k = 0; k < 8; k++)
            word |= (uint64_t)codes[j + k] << k * bits;
        for (int byte = 0; byte < bits; byte++)
            *bytes++ = (uint8_t)(word >> 8 * byte);
    }
}

static const char *check(nw_tensor *tensor)
{
    const nw_layout *layout = &tensor->layout;
    const nw_scheme_row *scheme = &nw_schemes[layout->scheme];
    const float *e4m3_values = nw_e4m3_values();
    uint8_t faults = 0;
    for (int i = 0; scheme->scales == NW_E4M3_SCALES && i < NW_GLOBAL_SCALES; i++)
        faults |= !(tensor->global_scales[i] > 0);
    for (int64_t at = 0, count = place_of(layout, layout->rows, 0); !faults && at < count; at++)
        faults |= !(fabsf(scale_at(tensor, e4m3_values, at)) <= FLT_MAX / (4 * NW_LARGEST_E4M3));
    const int64_t bytes = scheme->codes == NW_E4M3_CODES ? layout->rows * layout->columns : 0;
    const uint8_t *codes = tensor->codes;
#pragma omp simd reduction(| : faults)
    for (int64_t at = 0; at < bytes; at++)
        faults |= nw_is_e4m3_nan(codes[at]);
    return faults ? "a value is not finite (NaN or infinite); get a sound copy of the model" : NULL;
}

static void widen_codes(const nw_scheme_row *scheme, const uint8_t *codes, int64_t first, int64_t count,
                        float *restrict out)
{
    const float *e4m3_values = nw_e4m3_values();
    const float zero = scheme->codes == NW_SIGNED_CODES ? (float)(1 << (scheme->bits - 1)) : 0;
    if (scheme->codes == NW_E4M3_CODES)
        for (int64_t j = 0; j < count; j++)
            out[j] = e4m3_values[codes[first + j]];
    else if (scheme->codes == NW_E2M1_CODES)
        for (int64_t j = 0, at = first; j < count; j++, at++)
            out[j] = nw_e2m1_values[codes[at >> 1] >> (at & 1) * 4 & 15];
    else if (scheme->bits == 8)
        for (int64_t j = 0; j < count; j++)
            out[j] = (float)codes[first + j] - zero;
    else
        for (int64_t j = 0; j < count; j++)
            out[j] = (float)(int)nw_index_at(codes, first + j, scheme->bits) - zero;
}

static void widen(const nw_tensor *tensor, int64_t row, int64_t first, int64_t count, float *restrict out)
{
    const nw_layout *layout = &tensor->layout;
    const nw_scheme_row *scheme = &nw_schemes[layout->scheme];
    const float *e4m3_values = nw_e4m3_values();
    widen_codes(scheme, tensor->codes + row * nw_scheme_row_bytes(layout), first, count, out);
    for (int64_t group = first / layout->group, at = place_of(layout, row, group), j = 0; j < count;
         group++, at++) {
        const int64_t end = nw_min((group + 1) * layout->group - first, count);
        /* Adding -0 keeps the sign of a zero. */
        const float scale = scale_at(tensor, e4m3_values, at),
                    bias = scheme->is_mlx ? stored_at(layout->dtype, tensor->biases, at) : -0.0F;
        for (; j < end; j++)
            out[j] = out[j] * scale + bias;
    }
}

static nw_short_text describe(const nw_layout *layout)
{
    nw_short_text text;
    if (nw_schemes[layout->scheme].is_mlx)
        (void)snprintf(text.text, sizeof text.text, "%s, group %d", nw_scheme_names[layout->scheme],
                       layout->group);
    else
        (void)snprintf(text.text, sizeof text.text, "%s", nw_scheme_names[layout->scheme]);
    return text;
}

const nw_encoding_row nw_scheme_encoding = {
    .name = "scheme",
    .format_version = 4,
    .keys = {{"scheme", NW_LAYOUT_FIELD(scheme), 0, NW_SCHEMES - 1, nw_scheme_names},
             {"group", NW_LAYOUT_FIELD(group), 1, NW_MAX_WEIGHT_SIDE, NULL}},
    .is_possible = is_possible,
    .arrays = list_arrays,
    .check = check,
    .widen = widen,
    .describe = describe,
};
