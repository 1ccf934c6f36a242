/* Seeded matrices as a store could hold them: N:M masks, any density, and bf16 codebooks. */
#pragma once

#include "../random_tensors.h"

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
            double draw = nw_random_unit(~key, (uint64_t)(row * layout->columns + column));
            int keep = layout->group ? draw * (double)places < (double)due : draw < density;
            due -= keep;
            kept += keep;
            if (mask)
                mask[row * row_bytes + column / 8] |= (uint8_t)(keep << (column & 7));
        }
    }
    return kept;
}

/* `layout` is as for random_tensor. `density` is the share that an unstructured matrix keeps. */
static inline nw_tensor random_matrix(nw_layout layout, double density, uint64_t key)
{
    if (layout.encoding != NW_SPARSE) {
        nw_tensor tensor = random_tensor(layout, key, 0, 1);
        for (int64_t i = 0; i < tensor.layout.centroids * layout.dim; i++)
            tensor.codebook[i] = nw_round_bf16(tensor.codebook[i]);
        return tensor;
    }
    layout.kept = random_mask(&layout, density, key, NULL);
    nw_tensor tensor,
        kept =
            random_tensor((nw_layout){.dtype = layout.dtype, .rows = 1, .columns = layout.kept}, key, 0, 1);
    if (nw_tensor_alloc(&tensor, &layout) != NW_OK)
        abort();
    memcpy(tensor.values, kept.values, (size_t)(layout.kept * nw_dtype_bytes(layout.dtype)));
    nw_tensor_free(&kept);
    random_mask(&layout, density, key, tensor.mask);
    nw_tensor_count_rows(&tensor);
    return tensor;
}
