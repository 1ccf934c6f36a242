/* A sink that keeps whole gradients. */
#pragma once

#include <omp.h>

#include "base/memory.h"
#include "model/backward.h"

typedef struct {
    const nw_block *block;
    nw_pool *pool;
    float **values; /* by slot */
    float *input;   /* the gradient of the block's input */
    int64_t *rows;  /* by slot: how many have come in order */
} gradient_store;

static inline void keep_gradient(void *context, int slot, int64_t first_row, int64_t count,
                                 const float *gradient)
{
    gradient_store *store = context;
    const nw_layout *layout = &store->block->tensors[slot].layout;
    if (first_row == 0)
        store->values[slot] = NW_NEW(store->pool, float, layout->rows * layout->columns);
    store->rows[slot] = first_row == store->rows[slot] ? first_row + count : -1;
    if (store->values[slot])
        memcpy(store->values[slot] + first_row * layout->columns, gradient,
               (size_t)(count * layout->columns) * sizeof *gradient);
}

static inline nw_status store_gradients(gradient_store *store, const nw_config *config, int64_t tokens,
                                        const float *input, float *output, const float *output_gradient)
{
    int slots = store->block->shape->slot_count;
    nw_workspace *tape = nw_tape_create(config, tokens, omp_get_max_threads(), store->pool);
    store->values = NW_NEW(store->pool, float *, slots);
    store->rows = NW_NEW(store->pool, int64_t, slots);
    const int64_t floats = tokens * config->state_width;
    store->input = NW_NEW(store->pool, float, floats);
    nw_status status = nw_pool_status(store->pool);
    /* Twice, so that anything a pass leaves behind would show. */
    for (int round = 0; round < 2 && status == NW_OK; round++) {
        memset(store->rows, 0, (size_t)slots * sizeof *store->rows);
        status = nw_tape_forward(tape, store->block, input, output);
        if (status == NW_OK)
            status = nw_tape_backward(
                tape, store->block, &(nw_backward){.receive = keep_gradient, .context = store},
                memcpy(store->input, output_gradient, (size_t)floats * sizeof *store->input));
    }
    return status == NW_OK ? nw_pool_status(store->pool) : status;
}
