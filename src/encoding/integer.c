/* Symmetric integers with a scale for each group of columns: W[i, j] = values[i, j / group] * code(i, j).
 *
 * A code is stored plus 2^(bits - 1), and the first of two 4-bit codes is the low half of their byte. A row
 * is then, but for its padding, a row of compressed-tensors' `weight_packed`. */
#include "base/numbers.h"
#include "encoding/blocks/format.h"
#include "encoding/encoding.h"

int64_t nw_integer_row_bytes(const nw_layout *layout)
{
    return nw_ceil_div(layout->columns * layout->bits, 8);
}

void nw_put_integer_group(nw_tensor *tensor, int64_t row, int64_t first, float scale, const int8_t *codes)
{
    const nw_layout *layout = &tensor->layout;
    const int64_t group = (row * layout->columns + first) / layout->group;
    uint8_t *bytes = tensor->codes + row * nw_integer_row_bytes(layout);
    nw_narrow(layout->dtype, &scale, 1, (char *)tensor->values + group * nw_dtype_bytes(layout->dtype));
    for (int64_t j = first; j < first + layout->group; j++, codes++)
        if (layout->bits == 8)
            bytes[j] = (uint8_t)(*codes + 128);
        else
            bytes[j / 2] = (uint8_t)((bytes[j / 2] & 0xF0 >> j % 2 * 4) | (*codes + 8) << j % 2 * 4);
}

static bool is_possible(const nw_layout *layout)
{
    return !layout->is_vector && (layout->bits == 4 || layout->bits == 8) &&
           layout->columns % layout->group == 0;
}

static int list_arrays(const nw_layout *layout, nw_tensor_array arrays[NW_TENSOR_PARTS])
{
    arrays[0] = (nw_tensor_array){.name = "codes",
                                  .label = "integers",
                                  .field = offsetof(nw_tensor, codes),
                                  .type = NW_BYTES,
                                  .rows = layout->rows,
                                  .columns = nw_integer_row_bytes(layout),
                                  .split = NW_EVEN_ROWS,
                                  .gathered = true};
    arrays[1] = (nw_tensor_array){.name = "scales",
                                  .label = "scales",
                                  .field = offsetof(nw_tensor, values),
                                  .type = (int)layout->dtype,
                                  .rows = layout->rows,
                                  .columns = layout->columns / layout->group,
                                  .split = NW_EVEN_ROWS,
                                  .gathered = true,
                                  .trained = true};
    return 2;
}

static inline float code_at(const uint8_t *row, int64_t column, int bits)
{
    return (float)(bits == 8 ? row[column] - 128 : (row[column / 2] >> column % 2 * 4 & 15) - 8);
}

static void widen(const nw_tensor *tensor, int64_t row, int64_t first, int64_t count, float *restrict out)
{
    const nw_layout *layout = &tensor->layout;
    const uint8_t *codes = tensor->codes + row * nw_integer_row_bytes(layout);
    if (layout->bits == 8) {
        for (int64_t j = 0; j < count; j++)
            out[j] = code_at(codes, first + j, 8);
    } else if (count > 0) {
        /* Whole bytes vectorize; each end may be half of one. */
        const int64_t odd = first % 2;
        const uint8_t *pairs = codes + (first + odd) / 2;
        out[0] = code_at(codes, first, 4);
        out[count - 1] = code_at(codes, first + count - 1, 4);
        for (int64_t pair = 0; pair < (count - odd) / 2; pair++) {
            out[odd + 2 * pair] = (float)((pairs[pair] & 15) - 8);
            out[odd + 2 * pair + 1] = (float)((pairs[pair] >> 4) - 8);
        }
    }
    const int64_t groups = layout->columns / layout->group, width = nw_dtype_bytes(layout->dtype);
    for (int64_t group = first / layout->group, j = 0; j < count; group++) {
        float scale;
        nw_widen(layout->dtype, (const char *)tensor->values + (row * groups + group) * width, 1, &scale);
        for (int64_t end = nw_min((group + 1) * layout->group - first, count); j < end; j++)
            out[j] *= scale;
    }
}

static nw_short_text describe(const nw_layout *layout)
{
    nw_short_text text;
    (void)snprintf(text.text, sizeof text.text, "int%d, group %d", layout->bits, layout->group);
    return text;
}

static void add_gradient(const nw_tensor *tensor, int64_t row, const float *gradient, float *sums)
{
    const nw_layout *layout = &tensor->layout;
    const uint8_t *codes = tensor->codes + row * nw_integer_row_bytes(layout);
    sums += row * (layout->columns / layout->group);
    for (int64_t first = 0; first < layout->columns; first += layout->group) {
        float sum = 0;
        for (int64_t j = first; j < first + layout->group; j++)
            sum += gradient[j] * code_at(codes, j, layout->bits);
        *sums++ += sum;
    }
}

const nw_encoding_row nw_integer_encoding = {
    .name = "int",
    .format_version = 2,
    .keys = {{"bits", NW_LAYOUT_FIELD(bits), 4, 8, NULL},
             {"group", NW_LAYOUT_FIELD(group), 1, NW_MAX_BLOCK, NULL}},
    .is_possible = is_possible,
    .arrays = list_arrays,
    .widen = widen,
    .describe = describe,
    .add_gradient = add_gradient,
};
