/* What tells one family of models from another, as data. Private to this folder. */
#pragma once

#include "model/shape.h"

/* A family's name for the module that llama.cpp calls `kind`. In it, # stands for an expert's number. After a
 * leading =, it is a tensor's name, which takes no ".weight". */
typedef struct {
    const char *kind, *module;
} nw_module;

/* Tensor names follow `prefix`, which a checkpoint may leave out. A block's are "BLOCKS.N.MODULE.weight". */
typedef struct {
    const char *prefix, *embedding, *positions, *final_norm, *blocks;
    const char *const *other_prefixes; /* NULL, or up to a NULL: what a checkpoint may have instead */

    const nw_module *modules; /* up to a zeroed one */
    bool transposed;          /* matrices are stored [d_in, d_out] */
} nw_tensor_names;

/* A key of config.json that a family spells its own way. */
typedef struct {
    const char *usual, *own;
    bool is_alias; /* the usual key counts too, and comes first */
} nw_spelling;

typedef struct {
    const char *model_type, *class_name;
    const char *gguf_architecture;
    const nw_tensor_names *names;
    const nw_sublayer_kind *const *sublayers; /* in the order of the forward pass, up to a NULL */
    nw_norm_kind norm;
    bool head_norms;
    bool fused_gate;
    bool has_multipliers; /* Granite's four */
    bool is_gemma; /* norms of 1 + w, scaled embeddings and queries, soft caps, and a pattern of windows */
    bool has_phi_rope; /* it may be partial, and its one scaling is longrope */
    bool has_rope_by_layer_type;
    bool windows_alternate; /* in the blocks before max_window_layers, and not in all from there on */
    bool is_multimodal;     /* the keys are in text_config */
    const char *const *always_biased; /* NULL, or kinds of matrices up to a NULL */
    const char *usual_bias_key;       /* NULL, or a flag without which it lacks those */
    const nw_spelling *spellings;     /* NULL, or up to a zeroed one */
    const char *defaults;             /* a JSON object: what absent keys mean */
    const char *fixed;                /* a JSON object: keys that this family does not let a config change */
} nw_family;

extern const nw_family nw_families[];
extern const size_t nw_family_count;

static inline const nw_family *nw_family_of(const nw_config *config)
{
    return &nw_families[config->family];
}

/* NULL if the family has no module of that kind. */
const char *nw_family_module(const nw_family *family, const char *kind);
