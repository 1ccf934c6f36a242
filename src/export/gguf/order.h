/* The tensors whose rows or columns llama.cpp takes in another order. */
#pragma once

#include "model/shape.h"

/* From `first` on, the items come in runs, and the runs in spans. Each span is cut into `ways` equal parts,
 * and the file takes one run from each part in turn. Zeroed for a tensor that keeps its order. */
typedef struct {
    int64_t first, run, span, ways; /* `span` counts runs, and the first two count items */
    bool of_columns;                /* the items are columns or a vector's elements, and not rows */
} nw_gguf_order;

nw_gguf_order nw_gguf_order_of(const nw_config *config, const nw_slot *slot);

/* Which of our runs the file has in that place. */
static inline int64_t nw_gguf_origin(const nw_gguf_order *order, int64_t place)
{
    const int64_t within = place % order->span;
    return place - within + within / order->ways + within % order->ways * (order->span / order->ways);
}

/* The same for a matrix's columns; zeroed if they keep their order. */
nw_tiling nw_gguf_tiling(const nw_config *config, const nw_slot *matrix);
