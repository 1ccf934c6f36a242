/* Floats of four bits, e2m1, with a scale of one byte for each short group of columns.
 *
 * MXFP4: W[i, j] = e2m1(code) * 2^(exponent - 127). A row is a run of llama.cpp's blocks: the exponent, and
 * then 16 bytes, of which byte k has the codes of columns k and k + 16.
 *
 * NVFP4: W[i, j] = e2m1(code) * (e4m3(group_bytes[i, j / 16]) * row_scales[i]). A byte has the codes of two
 * neighbours. A folder has one last factor for the matrix, and each row has its own copy here. */
#include <float.h>
#include <math.h>

#include "base/numbers.h"
#include "encoding/encoding.h"
#include "encoding/small_floats.h"

#define NOT_FINITE "a scale is not finite (NaN or infinite); get a sound copy of the model"

static bool is_possible_mxfp4(const nw_layout *layout)
{
    return !layout->is_vector && layout->columns % NW_MXFP4_GROUP == 0;
}

static int list_mxfp4_arrays(const nw_layout *layout, nw_tensor_array arrays[NW_TENSOR_PARTS])
{
    arrays[0] = (nw_tensor_array){.name = "blocks",
                                  .label = "MXFP4 blocks",
                                  .field = offsetof(nw_tensor, codes),
                                  .type = NW_BYTES,
                                  .rows = layout->rows,
                                  .columns = layout->columns / NW_MXFP4_GROUP * NW_MXFP4_BYTES,
                                  .split = NW_EVEN_ROWS};
    return 1;
}

static const char *check_mxfp4(nw_tensor *tensor)
{
    enum { MOST_EXPONENT = 252 }; /* with a greater one, the code for 6 overflows */
    const int64_t blocks = tensor->layout.rows * tensor->layout.columns / NW_MXFP4_GROUP;
    bool overflows = false;
    for (int64_t block = 0; block < blocks; block++)
        overflows |= tensor->codes[block * NW_MXFP4_BYTES] > MOST_EXPONENT;
    return overflows ? NOT_FINITE : NULL;
}

static void widen_mxfp4(const nw_tensor *tensor, int64_t row, int64_t first, int64_t count,
                        float *restrict out)
{
    const int64_t start = row * tensor->layout.columns + first;
    const uint8_t *block = tensor->codes + start / NW_MXFP4_GROUP * NW_MXFP4_BYTES;
    for (int64_t j = 0, k = start % NW_MXFP4_GROUP; j < count; k = 0, block += NW_MXFP4_BYTES) {
        const float scale = nw_from_e8m0(block[0]);
        for (; k < NW_MXFP4_GROUP && j < count; k++, j++)
            out[j] = nw_e2m1_values[block[1 + (k & 15)] >> (k >> 4) * 4 & 15] * scale;
    }
}

static nw_short_text describe_mxfp4(__attribute__((unused)) const nw_layout *layout)
{
    return (nw_short_text){"MXFP4"};
}

const nw_encoding_row nw_mxfp4_encoding = {
    .name = "mxfp4",
    .format_version = 3,
    .is_source = true,
    .is_possible = is_possible_mxfp4,
    .arrays = list_mxfp4_arrays,
    .check = check_mxfp4,
    .widen = widen_mxfp4,
    .describe = describe_mxfp4,
};

static bool is_possible_nvfp4(const nw_layout *layout)
{
    return !layout->is_vector && layout->columns % NW_NVFP4_GROUP == 0;
}

static int list_nvfp4_arrays(const nw_layout *layout, nw_tensor_array arrays[NW_TENSOR_PARTS])
{
    arrays[0] = (nw_tensor_array){.name = "codes",
                                  .label = "FP4 codes",
                                  .field = offsetof(nw_tensor, codes),
                                  .type = NW_BYTES,
                                  .rows = layout->rows,
                                  .columns = layout->columns / 2,
                                  .split = NW_EVEN_ROWS};
    arrays[1] = (nw_tensor_array){.name = "scales",
                                  .label = "scales",
                                  .field = offsetof(nw_tensor, group_bytes),
                                  .type = NW_BYTES,
                                  .rows = layout->rows,
                                  .columns = layout->columns / NW_NVFP4_GROUP,
                                  .split = NW_EVEN_ROWS};
    arrays[2] = (nw_tensor_array){.name = "row_scales",
                                  .label = "scales",
                                  .field = offsetof(nw_tensor, row_scales),
                                  .type = NW_F32,
                                  .rows = layout->rows,
                                  .split = NW_EVEN_ROWS};
    return 3;
}

static const char *check_nvfp4(nw_tensor *tensor)
{
    const nw_layout *layout = &tensor->layout;
    bool has_fault = false;
    for (int64_t at = 0, count = layout->rows * layout->columns / NW_NVFP4_GROUP; at < count; at++)
        has_fault |= nw_is_e4m3_nan(tensor->group_bytes[at]);
    for (int64_t row = 0; row < layout->rows; row++)
        has_fault |= !(fabsf(tensor->row_scales[row]) < FLT_MAX / (8 * NW_LARGEST_E4M3));
    return has_fault ? NOT_FINITE : NULL;
}

static void widen_nvfp4(const nw_tensor *tensor, int64_t row, int64_t first, int64_t count,
                        float *restrict out)
{
    const float *scale_of_code = nw_e4m3_values();
    const int64_t start = row * tensor->layout.columns + first, end = start + count;
    for (int64_t at = start, group = start / NW_NVFP4_GROUP; at < end; group++) {
        const float scale = scale_of_code[tensor->group_bytes[group]] * tensor->row_scales[row];
        for (const int64_t stop = nw_min((group + 1) * NW_NVFP4_GROUP, end); at < stop; at++)
            *out++ = nw_e2m1_values[tensor->codes[at >> 1] >> (at & 1) * 4 & 15] * scale;
    }
}

static nw_short_text describe_nvfp4(__attribute__((unused)) const nw_layout *layout)
{
    return (nw_short_text){"NVFP4"};
}

const nw_encoding_row nw_nvfp4_encoding = {
    .name = "nvfp4",
    .format_version = 3,
    .is_source = true,
    .is_possible = is_possible_nvfp4,
    .arrays = list_nvfp4_arrays,
    .check = check_nvfp4,
    .widen = widen_nvfp4,
    .describe = describe_nvfp4,
};
