/* A tensor that another runtime's file holds in a form of its own, and that is put back as it is read. All
 * calls are local. */
#pragma once

#include "store/huggingface/packing.h"

/* From `first` on, the items come in runs, and the runs in spans. Each span is cut into `ways` equal parts,
 * and the file takes one run from each part in turn. Zeroed for a tensor that keeps its order. */
typedef struct {
    int64_t first, run, span, ways; /* `span` counts runs, and the first two count items */
    bool of_columns;                /* the items are columns or a vector's elements, and not rows */
} nw_gguf_order;

/* Which of our runs the file has in that place. */
static inline int64_t nw_gguf_origin(const nw_gguf_order *order, int64_t place)
{
    const int64_t within = place % order->span;
    return place - within + within / order->ways + within % order->ways * (order->span / order->ways);
}

struct nw_tensor_view {
    nw_packing stored; /* the rows as they lie */
    nw_gguf_order order;
    bool is_rate; /* it lies as -exp(x) */
    /* Without `heads`, unused. Otherwise the tensor is latent attention's kv_b, `stored` has each head's rows
     * for its values, and this has each head's rows for its keys, transposed. */
    nw_packing keys;
    int64_t heads;
};

/* Borrows both arguments. The tensor keeps the stored encoding if only its rows move and it `may_be_packed`,
 * and is otherwise f32. */
nw_entry nw_view_entry(const char *name, const nw_tensor_view *view, bool may_be_packed);

/* Fills `rows`, which has its entry's layout but for its height, from row `first` on. Checks nothing. */
nw_status nw_view_read_rows(const nw_tensor_view *view, nw_file_reader reader, int64_t first,
                            nw_tensor *rows);
