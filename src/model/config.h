/* A model's shape and arithmetic, from its config.json. */
#pragma once

#include "encoding/tensor.h"
#include "kernels/dense/rows.h"

enum { NW_MAX_BLOCKS = 1024, NW_MAX_HEAD_DIM = 1024 };

/* How RoPE's frequencies are scaled. NW_ROPE_YARN has the usual ramp, and any other is NW_ROPE_OTHER, as
 * Llama 3's is. */
typedef enum { NW_ROPE_PLAIN, NW_ROPE_LINEAR, NW_ROPE_YARN, NW_ROPE_OTHER } nw_rope_scaling;

/* In a mixture of experts, a router chooses some of many small MLPs for each token. */
typedef struct {
    int64_t routed, chosen;        /* how many there are, and how many a token takes; 0 in other models */
    int64_t width;                 /* inside each */
    int64_t shared_width;          /* of one more that takes every token, or 0 */
    int64_t shared_count;          /* how many the config counts that one as */
    int64_t groups, chosen_groups; /* a token takes experts from its best groups alone */
    bool sigmoid;                  /* scores are sigmoids, and not a softmax */
    bool normalized;               /* the chosen scores are scaled to a sum of 1 */
    float scale;                   /* and then by this */
    bool in_block[NW_MAX_BLOCKS];  /* the other blocks have a plain MLP */
} nw_mixture;

/* Plain data without pointers, so that it can be broadcast. */
typedef struct {
    int64_t blocks, hidden, intermediate, heads, kv_heads, head_dim, vocabulary, context;
    int32_t family;         /* a row of the table in family.c */
    nw_dtype dtype;         /* as the config declares; bf16 if it does not */
    bool learned_positions; /* a position table is added to the embeddings, and `context` is a hard limit */
    bool tied_head;         /* the output head is the embedding table */
    bool fused_qkv;         /* one matrix gives queries, keys and values, one after the other */
    bool gated;             /* the MLP is down(activation(gate) * up), and not down(activation(up)) */
    bool head_norms;        /* each head of the queries and keys is normed, before RoPE */
    bool attention_bias, mlp_bias; /* besides the biases that the family always has */
    nw_norm_kind norm;             /* a layer norm has a bias */
    float norm_epsilon;
    nw_activation activation;
    float residual_multiplier; /* of what any sublayer adds to the residual stream */
    nw_mixture mixture;

    /* Read these through nw_attention_scale and nw_attention_window. */
    bool scale_by_head_dim, scale_by_depth;
    int64_t sliding_window;
    bool sliding[NW_MAX_BLOCKS];

    /* RoPE, unless positions are learned, with any scaling applied. Read through nw_rope_rotation. */
    float rope_frequencies[NW_MAX_HEAD_DIM / 2];
    float rope_magnitude;
    /* What those came from, for programs that work them out themselves. */
    nw_rope_scaling rope_scaling;
    float rope_theta, rope_factor;
    int64_t rope_trained_context;
} nw_config;

/* `file` is for messages. What we cannot run is refused by name, with what is supported. */
nw_status nw_config_parse(const char *json, int64_t size, const char *file, nw_config *config);

/* As config.json has it: "mistral". */
const char *nw_model_type(const nw_config *config);

/* llama.cpp's name for the family: "llama" for Mistral too. */
const char *nw_gguf_architecture(const nw_config *config);

/* What a block multiplies the products of queries and keys by. */
float nw_attention_scale(const nw_config *config, int64_t block);

/* How many keys a query of this block sees at most, its own included. INT64_MAX if there is no limit. */
int64_t nw_attention_window(const nw_config *config, int64_t block);

/* rotation[head_dim] for nw_rotate, at one position. */
void nw_rope_rotation(const nw_config *config, int64_t position, float *rotation);

/* What scaling has divided the frequency of one pair of dimensions by. */
float nw_rope_divisor(const nw_config *config, int64_t pair);

/* What yarn multiplies rotations by, unless told. `strength` is usually 1. */
double nw_yarn_magnitude(double factor, double strength);

/* This model's norm over `width` values. The arrays are borrowed, and `bias` may be NULL. */
nw_norm nw_config_norm(const nw_config *config, int64_t width, const float *weight, const float *bias);
