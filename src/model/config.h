/* A model's shape and arithmetic, from its config.json. */
#pragma once

#include "encoding/tensor.h"
#include "kernels/dense/rows.h"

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

enum { NW_MAX_BLOCKS = 1024, NW_MAX_HEAD_DIM = 1024 };

/* Plain data without pointers, so that it can be broadcast. */
typedef struct {
    int64_t blocks, hidden, intermediate, heads, kv_heads, head_dim, vocabulary, context;
    int32_t architecture;   /* a row of the table in architecture.c */
    nw_dtype dtype;         /* as the config declares; bf16 if it does not */
    bool learned_positions; /* a position table is added to the embeddings, and `context` is a hard limit */
    bool tied_head;         /* the output head is the embedding table */
    bool fused_qkv;         /* NW_Q gives queries, keys and values, one after the other */
    bool gated;             /* the MLP is down(activation(gate) * up), and not down(activation(up)) */
    bool head_norms;        /* each head of the queries and keys is normed, before RoPE */
    bool biased[NW_MATRICES];
    nw_norm_kind norm; /* a layer norm has a bias */
    float norm_epsilon;
    nw_activation activation;

    /* Read these through nw_attention_scale and nw_attention_window. */
    bool scale_by_head_dim, scale_by_depth;
    int64_t sliding_window;
    bool sliding[NW_MAX_BLOCKS];

    /* RoPE, unless positions are learned, with any scaling applied. Read through nw_rope_rotation. */
    float rope_frequencies[NW_MAX_HEAD_DIM / 2];
    float rope_magnitude;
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

/* What a block multiplies the products of queries and keys by. */
float nw_attention_scale(const nw_config *config, int64_t block);

/* How many keys a query of this block sees at most, its own included. INT64_MAX if there is no limit. */
int64_t nw_attention_window(const nw_config *config, int64_t block);

/* rotation[head_dim] for nw_rotate, at one position. */
void nw_rope_rotation(const nw_config *config, int64_t position, float *rotation);

/* This model's norm over `width` values. The arrays are borrowed, and `bias` may be NULL. */
nw_norm nw_config_norm(const nw_config *config, int64_t width, const float *weight, const float *bias);
