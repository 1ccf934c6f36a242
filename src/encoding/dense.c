/* Dense: W[i, j] = values[i, j]. The only encoding of vectors. */
#include "base/numbers.h"
#include "encoding/encoding.h"

static bool is_possible(const nw_layout *layout)
{
    (void)layout;
    return true;
}

static int list_arrays(const nw_layout *layout, nw_tensor_array arrays[NW_TENSOR_PARTS])
{
    arrays[0] = (nw_tensor_array){.name = "values",
                                  .label = "left dense",
                                  .field = offsetof(nw_tensor, values),
                                  .type = (int)layout->dtype,
                                  .rows = layout->is_vector ? layout->columns : layout->rows,
                                  .columns = layout->is_vector ? 0 : layout->columns,
                                  .split = NW_EVEN_ROWS,
                                  .trained = layout->is_vector};
    return 1;
}

static void widen(const nw_tensor *tensor, int64_t row, int64_t first, int64_t count, float *out)
{
    const nw_layout *layout = &tensor->layout;
    int64_t offset = (row * layout->columns + first) * nw_dtype_bytes(layout->dtype);
    nw_widen(layout->dtype, (const char *)tensor->values + offset, count, out);
}

static nw_short_text describe(const nw_layout *layout)
{
    nw_short_text text;
    (void)snprintf(text.text, sizeof text.text, "dense %s", nw_dtype_name(layout->dtype));
    return text;
}

static void add_gradient(const nw_tensor *tensor, int64_t row, const float *gradient, float *sums)
{
    const int64_t columns = tensor->layout.columns;
    for (int64_t j = 0; j < columns; j++)
        sums[row * columns + j] += gradient[j];
}

const nw_encoding_row nw_dense_encoding = {
    .name = "dense",
    .format_version = 1,
    .is_possible = is_possible,
    .arrays = list_arrays,
    .widen = widen,
    .describe = describe,
    .add_gradient = add_gradient,
};

nw_status nw_tensor_transpose(nw_tensor *tensor)
{
    enum { BAND = 16 };
    const int64_t rows = tensor->layout.rows, columns = tensor->layout.columns;
    nw_layout layout = tensor->layout;
    layout.rows = columns;
    layout.columns = rows;
    layout.transposed = !layout.transposed;
    nw_tensor turned;
    NW_TRY(nw_tensor_alloc(&turned, &layout));
    for (int64_t band = 0; band < rows; band += BAND)
        for (int64_t column = 0; column < columns; column++)
            for (int64_t row = band; row < nw_min(band + BAND, rows); row++) {
                int64_t from = row * columns + column, to = column * rows + row;
                if (layout.dtype == NW_F32)
                    ((float *)turned.values)[to] = ((const float *)tensor->values)[from];
                else
                    ((uint16_t *)turned.values)[to] = ((const uint16_t *)tensor->values)[from];
            }
    nw_tensor_free(tensor);
    *tensor = turned;
    return NW_OK;
}
