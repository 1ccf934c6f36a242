/* A block of any config with seeded weights, for tests and benchmarks. */
#pragma once

#include <math.h>

#include "../random_tensors.h"
#include "model/block.h"

static inline nw_block random_block(const nw_config *config, int64_t index, nw_encoding encoding)
{
    nw_block block = {.index = index};
    for (int slot = 0; slot < NW_SLOTS; slot++) {
        nw_layout layout = nw_slot_layout(config, slot);
        if (layout.rows == 0)
            continue;
        if (slot < NW_MATRICES) {
            layout.encoding = encoding;
            layout.dim = encoding == NW_VQ ? 6 : 0;
            layout.index_bits = encoding == NW_VQ ? 12 : 0;
        }
        bool scales =
            slot == NW_ATTENTION_NORM || slot == NW_MLP_NORM || slot == NW_Q_NORM || slot == NW_K_NORM;
        double spread = layout.is_vector ? 0.3 : 2 / sqrt((double)layout.columns);
        block.tensors[slot] = random_tensor(layout, 100 * (uint64_t)(slot + 1), scales ? 1 : 0, spread);
    }
    return block;
}
