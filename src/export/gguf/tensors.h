/* The tensors of a model's GGUF: which there are, and their data. All calls are local. */
#pragma once

#include "export/format.h"
#include "store/gguf/writer.h"

typedef enum {
    NW_GGUF_WHOLE_SLOT,
    /* llama.cpp takes latent attention's kv_b in two: each head's keys, transposed, and its values. */
    NW_GGUF_LATENT_KEYS,
    NW_GGUF_LATENT_VALUES,
    /* These come from the config. */
    NW_GGUF_ROPE_DIVISORS,
    NW_GGUF_ROPE_SHORT_FACTORS,
    NW_GGUF_ROPE_LONG_FACTORS,
} nw_gguf_content;

typedef struct {
    nw_tensor_name name;
    const nw_slot *slot; /* borrowed; NULL for those from the config */
    int64_t matrices;    /* 1, or the experts or heads of a stack; the slot and layouts are the first's */
    nw_layout stored;
    nw_layout written; /* dense, or the stored blocks */
    nw_gguf_shape shape;
    nw_gguf_content content;
} nw_gguf_tensor;

/* Start from {0}; free `items` with free(). */
typedef struct {
    nw_gguf_tensor *items;
    int64_t count, capacity;
} nw_gguf_tensors;

/* Whether a GGUF holds the rows of such a matrix as they are. */
static inline bool nw_has_gguf_blocks(const nw_layout *layout)
{
    return nw_has_gguf_type(layout) || layout->encoding == NW_MXFP4;
}

/* llama.cpp takes the negative of a rate of decay, where a checkpoint has the logarithm. */
static inline bool nw_gguf_is_rate(const nw_slot *slot)
{
    return strcmp(slot->kind, "ssm_a") == 0;
}

static inline bool nw_gguf_is_of_indexer(const nw_slot *slot)
{
    return strncmp(slot->kind, "indexer.", strlen("indexer.")) == 0;
}

/* In the order of the file. `dtype` is an nw_dtype for the matrices that have no blocks, or -1 for each one's
 * own. Refuses experts of one kind that differ in type, and blocks that cannot be put in llama.cpp's order.
 */
nw_status nw_gguf_tensors_list(const nw_export_subject *subject, int dtype, nw_gguf_tensors *tensors);

static inline int64_t nw_gguf_weights(const nw_gguf_tensor *tensor)
{
    return tensor->matrices * tensor->written.rows * tensor->written.columns;
}

/* Appends a tensor's data, without padding, some rows at a time. Only a pruned matrix, kv_b, and one that a
 * folder holds transposed, is read whole. */
nw_status nw_gguf_tensor_write(const nw_model *model, const nw_gguf_tensor *tensor, nw_durable *file);
