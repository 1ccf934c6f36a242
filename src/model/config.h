/* A model's shape and arithmetic, from its config.json. */
#pragma once

#include "base/tensor.h"

/* The four inputs that a block's linear layers read, in the order of the forward pass. */
typedef enum {
    NW_SITE_ATTENTION_IN,
    NW_SITE_ATTENTION_OUT,
    NW_SITE_MLP_IN,
    NW_SITE_MLP_OUT,
    NW_SITES
} nw_site;

/* A block's linear layers. GPT-2 has its fused c_attn as NW_Q, and no NW_K, NW_V or NW_GATE. */
typedef enum { NW_Q, NW_K, NW_V, NW_O, NW_GATE, NW_UP, NW_DOWN, NW_MATRICES } nw_matrix;

/* A block's tensors: the matrices, at their nw_matrix, and then the vectors. */
enum {
    NW_BIAS = NW_MATRICES, /* the bias of matrix m is at NW_BIAS + m */
    NW_ATTENTION_NORM = NW_BIAS + NW_MATRICES,
    NW_ATTENTION_NORM_BIAS,
    NW_MLP_NORM,
    NW_MLP_NORM_BIAS,
    NW_Q_NORM,
    NW_K_NORM,
    NW_SLOTS
};

/* Plain data without pointers, so that it can be broadcast. */
typedef struct {
    int64_t blocks, hidden, intermediate, heads, kv_heads, head_dim, vocabulary, context;
    bool learned_positions; /* a position table is added to the embeddings, and `context` is a hard limit */
} nw_config;

/* `origin` is for messages. What we cannot run is refused by name, with what is supported. */
nw_status nw_config_parse(const char *json, int64_t size, const char *origin, nw_config *config);

nw_site nw_matrix_site(nw_matrix matrix);
int64_t nw_site_width(const nw_config *config, nw_site site);

/* The dense layout of a slot, [d_out, d_in] or a vector, in the type that the config declares (bf16 if none).
 * It has no rows if this model has no such tensor. */
nw_layout nw_slot_layout(const nw_config *config, int slot);

/* The matrix's part of a llama.cpp tensor name: "attn_q", "attn_qkv", "ffn_down" and so on. */
const char *nw_matrix_gguf_name(const nw_config *config, nw_matrix matrix);
