/* Seeded tensors in every encoding, for tests and benchmarks. */
#pragma once

#include "base/numbers.h"
#include "base/tensor.h"

/* In [-1, 1). */
static inline float random_weight(uint64_t key, int64_t position)
{
    return (float)(2 * nw_random_unit(key, (uint64_t)position) - 1);
}

/* Returns how many weights are kept. `mask` may be NULL, to count them only. */
static inline int64_t random_mask(const nw_layout *layout, double density, uint64_t key, uint8_t *mask)
{
    int64_t kept = 0, row_bytes = nw_mask_row_bytes(layout);
    for (int64_t row = 0; row < layout->rows; row++) {
        int64_t places = 0, due = 0;
        for (int64_t column = 0; column < layout->columns; column++, places--) {
            if (layout->group && places == 0) {
                places = nw_min(layout->group, layout->columns - column);
                due = places == layout->group ? layout->keep
                                              : nw_ceil_div(places * layout->keep, layout->group);
            }
            double draw = nw_random_unit(key, (uint64_t)(row * layout->columns + column));
            int keep = layout->group ? draw * (double)places < (double)due : draw < density;
            due -= keep;
            kept += keep;
            if (mask)
                mask[row * row_bytes + column / 8] |= (uint8_t)(keep << (column & 7));
        }
    }
    return kept;
}

static inline void random_bf16(uint64_t key, int64_t count, float *values)
{
    for (int64_t i = 0; i < count; i++)
        values[i] = nw_round_bf16(random_weight(key, i));
}

static inline void random_codes(uint64_t key, nw_tensor *tensor)
{
    enum { PIECE = 8 }; /* indices that fill whole bytes */
    const nw_layout *layout = &tensor->layout;
    int64_t count = nw_subvectors_per_row(layout);
    random_bf16(key + 1, layout->centroids * layout->dim, tensor->codebook);
    random_bf16(key + 2, layout->columns, tensor->column_scales);
    random_bf16(key + 3, layout->rows, tensor->row_scales);
    for (int64_t row = 0; row < layout->rows; row++)
        for (int64_t first = 0; first < count; first += PIECE) {
            uint16_t indices[PIECE];
            for (int i = 0; i < PIECE; i++)
                indices[i] = (uint16_t)(nw_random_unit(key, (uint64_t)(row * count + first + i)) *
                                        (double)layout->centroids);
            nw_pack_indices(indices, 1, nw_min(PIECE, count - first), layout->index_bits,
                            tensor->indices + row * nw_index_row_bytes(layout) +
                                first / PIECE * layout->index_bits);
        }
}

/* Sets layout.kept itself. `density` is the share that an unstructured matrix keeps. */
static inline nw_status random_tensor(nw_layout layout, double density, uint64_t key, nw_tensor *tensor)
{
    enum { PIECE = 256 };
    if (layout.encoding == NW_SPARSE)
        layout.kept = random_mask(&layout, density, key, NULL);
    NW_TRY(nw_tensor_alloc(tensor, &layout));
    if (layout.encoding == NW_VQ) {
        random_codes(key, tensor);
        return NW_OK;
    }
    if (layout.encoding == NW_SPARSE) {
        random_mask(&layout, density, key, tensor->mask);
        nw_tensor_count_rows(tensor);
    }
    int64_t count = layout.encoding == NW_SPARSE ? layout.kept : layout.rows * layout.columns;
    for (int64_t first = 0; first < count; first += PIECE) {
        float values[PIECE];
        for (int i = 0; i < PIECE; i++)
            values[i] = random_weight(key + 1, first + i);
        nw_narrow(layout.dtype, values, nw_min(PIECE, count - first),
                  (char *)tensor->values + first * nw_dtype_bytes(layout.dtype));
    }
    return NW_OK;
}
