/* Vector quantization: W[i, j] = row_scales[i] * (codebook[index(i, j / dim)][j % dim] * column_scales[j]).
 */
#include "base/numbers.h"
#include "encoding/encoding.h"

int64_t nw_subvectors_per_row(const nw_layout *layout)
{
    return nw_ceil_div(layout->columns, layout->dim);
}

int64_t nw_index_row_bytes(const nw_layout *layout)
{
    return nw_ceil_div(nw_subvectors_per_row(layout) * layout->index_bits, 8);
}

void nw_pack_indices(const uint16_t *indices, int64_t stride, int64_t count, int index_bits, uint8_t *row)
{
    uint32_t pending = 0;
    int pending_bits = 0;
    for (int64_t i = 0; i < count; i++) {
        pending |= (uint32_t)indices[i * stride] << pending_bits;
        for (pending_bits += index_bits; pending_bits >= 8; pending_bits -= 8, pending >>= 8)
            *row++ = (uint8_t)pending;
    }
    if (pending_bits > 0)
        *row = (uint8_t)pending;
}

static bool is_possible(const nw_layout *layout)
{
    return !layout->is_vector && layout->centroids <= (int64_t)1 << layout->index_bits;
}

static nw_tensor_array bf16_array(const char *name, const char *label, size_t field, int64_t rows,
                                  int64_t columns, nw_row_split split)
{
    return (nw_tensor_array){name,    label, field,           NW_BF16,        rows,
                             columns, split, .widened = true, .trained = true};
}

static int list_arrays(const nw_layout *layout, nw_tensor_array arrays[NW_TENSOR_PARTS])
{
    const int64_t row_bytes = nw_index_row_bytes(layout); /* 0 with a single centroid */
    arrays[0] = (nw_tensor_array){.name = "indices",
                                  .label = "indices",
                                  .field = offsetof(nw_tensor, indices),
                                  .type = NW_BYTES,
                                  .rows = row_bytes ? layout->rows : 0,
                                  .columns = row_bytes,
                                  .split = NW_EVEN_ROWS,
                                  .gathered = true};
    arrays[1] = bf16_array("codebook", "codebooks", offsetof(nw_tensor, codebook), layout->centroids,
                           layout->dim, NW_ALL_ROWS);
    arrays[2] = bf16_array("column_scales", "scales", offsetof(nw_tensor, column_scales), layout->columns, 0,
                           NW_ALL_ROWS);
    arrays[3] =
        bf16_array("row_scales", "scales", offsetof(nw_tensor, row_scales), layout->rows, 0, NW_EVEN_ROWS);
    return 4;
}

static const char *check(nw_tensor *tensor)
{
    const nw_layout *layout = &tensor->layout;
    if (layout->centroids >= 1 << layout->index_bits)
        return NULL;
    int64_t groups = nw_subvectors_per_row(layout), row_bytes = nw_index_row_bytes(layout);
    for (int64_t row = 0; row < layout->rows; row++)
        for (int64_t group = 0; group < groups; group++)
            if (nw_index_at(tensor->indices + row * row_bytes, group, layout->index_bits) >=
                layout->centroids)
                return "an index lies past the end of its codebook";
    return NULL;
}

static void widen(const nw_tensor *tensor, int64_t row, int64_t first, int64_t count, float *restrict out)
{
    enum { MOVE = 8 }; /* one fixed-size copy, which the next subvector partly overwrites */
    const nw_layout *layout = &tensor->layout;
    const uint8_t *indices = tensor->indices + row * nw_index_row_bytes(layout);
    const int64_t dim = layout->dim;
    for (int64_t group = first / dim, skipped = first % dim, at = 0; at < count;
         group++, at += dim - skipped, skipped = 0) {
        const float *from =
            tensor->codebook + nw_index_at(indices, group, layout->index_bits) * dim + skipped;
        if (dim <= MOVE && at + MOVE <= count)
            memcpy(out + at, from, MOVE * sizeof *out);
        else
            memcpy(out + at, from, (size_t)nw_min(dim - skipped, count - at) * sizeof *out);
    }
    const float row_scale = tensor->row_scales[row], *column_scales = tensor->column_scales + first;
    for (int64_t j = 0; j < count; j++)
        out[j] = row_scale * (out[j] * column_scales[j]);
}

static nw_short_text describe(const nw_layout *layout)
{
    nw_short_text text;
    (void)snprintf(text.text, sizeof text.text, "VQ, d = %d, K = %d", layout->dim, (int)layout->centroids);
    return text;
}

/* `sums` holds the gradients of the codebook, the column scales and the row scales, one after the other. */
static void add_gradient(const nw_tensor *tensor, int64_t row, const float *gradient, float *sums)
{
    const nw_layout *layout = &tensor->layout;
    const uint8_t *indices = tensor->indices + row * nw_index_row_bytes(layout);
    float *by_column = sums + layout->centroids * layout->dim, row_scale = tensor->row_scales[row],
          by_row = 0;
    for (int64_t group = 0, first = 0; first < layout->columns; group++, first += layout->dim) {
        int64_t entry = (int64_t)nw_index_at(indices, group, layout->index_bits) * layout->dim;
        float by_group = 0;
        for (int64_t j = first, end = nw_min(first + layout->dim, layout->columns); j < end; j++, entry++) {
            float scaled = gradient[j] * tensor->column_scales[j];
            by_group += scaled * tensor->codebook[entry];
            by_column[j] += gradient[j] * row_scale * tensor->codebook[entry];
            sums[entry] += scaled * row_scale;
        }
        by_row += by_group;
    }
    by_column[layout->columns + row] += by_row;
}

const nw_encoding_row nw_vq_encoding = {
    .name = "vq",
    .format_version = 1,
    .keys = {{"dim", NW_LAYOUT_FIELD(dim), 1, NW_MAX_DIM, NULL},
             {"index_bits", NW_LAYOUT_FIELD(index_bits), 0, NW_MAX_INDEX_BITS, NULL},
             {"centroids", NW_LAYOUT_FIELD(centroids), 1, 1 << NW_MAX_INDEX_BITS, NULL}},
    .is_possible = is_possible,
    .arrays = list_arrays,
    .check = check,
    .widen = widen,
    .describe = describe,
    .add_gradient = add_gradient,
};
