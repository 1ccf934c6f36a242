/* What tells one family of models from another, as data. Private to the model folder. */
#pragma once

#include <jansson.h>

#include "model/shape.h"

/* A family's name for the module that llama.cpp calls `kind`. In it, # stands for an expert's number. After a
 * leading =, it is a tensor's name, which takes no ".weight". A name says nothing of what a block has: the
 * traits and the config do. */
typedef struct {
    const char *kind, *module;
} nw_module;

/* Tensor names follow `prefix`, which a checkpoint may leave out, or replace by a multimodal model's. A
 * block's are "BLOCKS.N.MODULE.weight". */
typedef struct {
    const char *prefix, *embedding, *positions, *final_norm, *blocks;
    const char *head;         /* NULL for lm_head */
    const nw_module *modules; /* up to a zeroed one; the first name of a kind counts */
    bool transposed;          /* matrices are stored [d_in, d_out] */
} nw_tensor_names;

/* A key of config.json that a family spells its own way. */
typedef struct {
    const char *usual, *own;
    bool is_alias; /* the usual key counts too, and comes first */
} nw_spelling;

/* Which blocks have a sliding window, where the config has no layer_types. */
typedef enum {
    NW_WINDOWS_FROM_BOUND,      /* all from max_window_layers on */
    NW_WINDOWS_ALTERNATE,       /* every other one before max_window_layers */
    NW_WINDOWS_BUT_EVERY_PERIOD /* all but every sliding_window_pattern-th */
} nw_window_rule;

/* How a family departs from Llama, which has none of these. Those with the name of a field of nw_config are
 * described there. */
typedef struct {
    nw_norm_kind norm;
    bool norms_add_one, post_norms, head_norms;
    bool learned_positions, fused_qkv, fused_gate, ungated;
    bool latent_attention;
    bool has_experts, biased_choice, gated_shared_expert;
    bool may_lack_experts; /* their number may be 0 */
    bool gates_attention, has_sinks, norms_span_heads;
    bool has_own_layer_types; /* read_own_keys reads layer_types, which say nothing of windows */
    bool reads_multipliers;   /* of the embeddings, the attention, the residuals and the logits */
    bool reads_query_scalar;  /* scores are scaled by query_pre_attn_scalar, and not by head_dim */
    bool reads_soft_caps;     /* of the attention's scores and of the logits */
    bool scales_embeddings;   /* by the root of the hidden width */
    bool partial_rope;        /* RoPE may turn only a part of each head */
    bool long_rope;           /* RoPE's one scaling is longrope */
    bool rope_by_layer_type;  /* blocks with a sliding window have a RoPE of their own */
    nw_window_rule window_rule;
} nw_traits;

typedef struct nw_keys nw_keys;

typedef struct {
    const char *model_type, *class_name;
    const char *gguf_architecture;
    const nw_tensor_names *names;
    const nw_sublayer_kind *const *sublayers; /* in the order of the forward pass, up to a NULL */
    nw_traits traits;
    bool is_multimodal; /* the keys are in text_config */
    /* NULL, or this row only wraps a text model, whose family text_config names, and which is this by
     * default. */
    const char *text_type;
    const char *const *always_biased; /* NULL, or kinds of matrices up to a NULL */
    const char *usual_bias_key;       /* NULL, or a flag without which it lacks those */
    const nw_spelling *spellings;     /* NULL, or up to a zeroed one */
    const char *defaults;             /* a JSON object: what absent keys mean */
    const char *fixed;                /* a JSON object: keys that this family does not let a config change */
    /* NULL, or a JSON object: keys of which we know only that value, so that any other is refused. */
    const char *required;
    /* NULL, or with spaces around each, the keys of its published configs that change nothing here. Any other
     * that goes unread, and whose name suggests arithmetic, is then refused. */
    const char *harmless;
    /* NULL, or rewrites the config into the usual keys, before those are read. */
    void (*translate)(nw_keys *keys, json_t *object);
    /* NULL, or reads the keys that only this family has, after the usual ones but for RoPE's. */
    void (*read_own_keys)(nw_keys *keys, nw_config *config);
} nw_family;

/* NULL past the last. */
const nw_family *nw_family_at(int32_t index);

static inline const nw_family *nw_family_of(const nw_config *config)
{
    return nw_family_at(config->family);
}

/* NULL if the family has no module of that kind. */
const char *nw_family_module(const nw_family *family, const char *kind);
