/* A block of any config with seeded weights, for tests and benchmarks. */
#pragma once

#include <math.h>
#include <stdlib.h>

#include "../random_tensors.h"
#include "model/block.h"

/* Its shape lives in `pool`. */
static inline nw_block random_block(const nw_config *config, int64_t index, nw_encoding encoding,
                                    nw_pool *pool)
{
    nw_block block = {0};
    nw_block_shape *shape = NW_NEW(pool, nw_block_shape, 1);
    if (!shape || nw_block_describe(config, index, pool, shape) != NW_OK ||
        nw_block_create(shape, &block) != NW_OK)
        abort();
    for (int slot = 0; slot < shape->slot_count; slot++) {
        nw_layout layout = shape->slots[slot].layout;
        if (layout.rows == 0)
            continue;
        if (slot < shape->matrix_count) {
            layout.encoding = encoding;
            layout.dim = encoding == NW_VQ ? 6 : 0;
            layout.index_bits = encoding == NW_VQ ? 12 : 0;
        }
        bool scales = layout.is_vector && !shape->slots[slot].is_bias;
        double spread = layout.is_vector ? 0.3 : 2 / sqrt((double)layout.columns);
        block.tensors[slot] = random_tensor(layout, 100 * (uint64_t)(slot + 1), scales ? 1 : 0, spread);
    }
    return block;
}
