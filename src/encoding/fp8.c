/* FP8 with a scale for each group of columns: W[i, j] = e4m3(codes[i, j]) * values[i, j / group].
 *
 * The last group may be short. Where a folder shares a scale among rows, each row has its own copy here, so
 * that any rows can be taken apart from the others. */
#include <float.h>
#include <math.h>

#include "base/numbers.h"
#include "encoding/encoding.h"
#include "encoding/small_floats.h"

static int64_t groups_of(const nw_layout *layout)
{
    return nw_ceil_div(layout->columns, layout->group);
}

static bool is_possible(const nw_layout *layout)
{
    return !layout->is_vector;
}

static int list_arrays(const nw_layout *layout, nw_tensor_array arrays[NW_TENSOR_PARTS])
{
    arrays[0] = (nw_tensor_array){.name = "codes",
                                  .label = "FP8 codes",
                                  .field = offsetof(nw_tensor, codes),
                                  .type = NW_BYTES,
                                  .rows = layout->rows,
                                  .columns = layout->columns,
                                  .split = NW_EVEN_ROWS};
    arrays[1] = (nw_tensor_array){.name = "scales",
                                  .label = "scales",
                                  .field = offsetof(nw_tensor, values),
                                  .type = NW_F32,
                                  .rows = layout->rows,
                                  .columns = groups_of(layout),
                                  .split = NW_EVEN_ROWS};
    return 2;
}

static const char *check(nw_tensor *tensor)
{
    const nw_layout *layout = &tensor->layout;
    const uint8_t *codes = tensor->codes;
    const float *scales = tensor->values;
    uint8_t faults = 0;
    const int64_t weights = layout->rows * layout->columns;
#pragma omp simd reduction(| : faults)
    for (int64_t at = 0; at < weights; at++)
        faults |= nw_is_e4m3_nan(codes[at]);
    for (int64_t at = 0, count = layout->rows * groups_of(layout); at < count; at++)
        faults |= !(fabsf(scales[at]) <= FLT_MAX / NW_LARGEST_E4M3);
    return faults ? "a value is not finite (NaN or infinite); get a sound copy of the model" : NULL;
}

static void widen(const nw_tensor *tensor, int64_t row, int64_t first, int64_t count, float *restrict out)
{
    const float *value_of_code = nw_e4m3_values();
    const nw_layout *layout = &tensor->layout;
    const uint8_t *codes = tensor->codes + row * layout->columns + first;
    const float *scales = (const float *)tensor->values + row * groups_of(layout);
    for (int64_t group = first / layout->group, j = 0; j < count; group++)
        for (const int64_t end = nw_min((group + 1) * layout->group - first, count); j < end; j++)
            out[j] = value_of_code[codes[j]] * scales[group];
}

static nw_short_text describe(const nw_layout *layout)
{
    nw_short_text text;
    (void)snprintf(text.text, sizeof text.text, "FP8, group %d", layout->group);
    return text;
}

#define EITHER_FP8                                                                                           \
    .is_source = true, .keys = {{"group", NW_LAYOUT_FIELD(group), 1, NW_MAX_WEIGHT_SIDE, NULL}},             \
    .is_possible = is_possible, .arrays = list_arrays, .check = check, .widen = widen, .describe = describe

const nw_encoding_row nw_fp8_encoding = {.name = "fp8", .format_version = 3, EITHER_FP8};

/* The same, from a folder in DeepSeek's form. Stores of those hold it widened, and their bytes may not
 * change. */
const nw_encoding_row nw_block_fp8_encoding = {.name = "block fp8", EITHER_FP8};
