/* A model's shape and arithmetic, from its config.json. */
#pragma once

#include "encoding/tensor.h"
#include "kernels/dense/rows.h"

enum { NW_MAX_BLOCKS = 1024, NW_MAX_HEAD_DIM = 1024 };

/* How RoPE's frequencies are scaled. NW_ROPE_YARN has the usual ramp, and any other is NW_ROPE_OTHER, as
 * Llama 3's is. NW_ROPE_LONG is Phi's longrope. */
typedef enum { NW_ROPE_PLAIN, NW_ROPE_LINEAR, NW_ROPE_YARN, NW_ROPE_OTHER, NW_ROPE_LONG } nw_rope_scaling;

/* Where an expert finds a token among the mixture's inputs, and where in the token's state it adds its
 * output. Both are `width` floats. */
typedef struct {
    int64_t input, output, width;
} nw_expert_ends;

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
    bool biased_choice;            /* a bias on the scores helps to choose, and is no part of the weights */
    bool gates_shared;             /* the shared expert's weight is a sigmoid of the token, and not 1 */
    bool biased;                   /* every expert's matrices have biases */
    nw_expert_ends routed_ends, shared_ends;
    int64_t input_floats;         /* of a token, for all its experts */
    bool in_block[NW_MAX_BLOCKS]; /* the other blocks have a plain MLP */
} nw_mixture;

/* Plain data without pointers, so that it can be broadcast. */
typedef struct {
    int64_t blocks, hidden, intermediate, heads, kv_heads, head_dim, vocabulary, context;
    /* A token's state is all that it takes from one block to the next: the residual stream, and after it
     * whatever later blocks borrow. */
    int64_t state_width;
    int most_sublayers;          /* of any block */
    int64_t most_widened_floats; /* in the norms, routers and other parameters of any sublayer */
    int32_t family;              /* for nw_family_at */
    char other_class[64];        /* empty, or the class that it names, if that is no causal language model */
    nw_dtype dtype;              /* as the config declares; bf16 if it does not */
    bool learned_positions;  /* a position table is added to the embeddings, and `context` is a hard limit */
    bool tied_head;          /* the output head is the embedding table */
    bool fused_qkv;          /* one matrix gives queries, keys and values, one after the other */
    bool gated;              /* the MLP is down(activation(gate) * up), and not down(activation(up)) */
    bool fused_gate;         /* one matrix, ffn_up, gives gate and then up */
    bool post_norms;         /* each sublayer's result is normed too */
    bool norms_add_one;      /* a norm multiplies by 1 + its weight */
    bool head_norms;         /* each head of the queries and keys is normed, before RoPE */
    bool drops_usual_biases; /* the config switches off those that the family otherwise always has */
    bool attention_bias, mlp_bias; /* besides the biases that the family always has */
    nw_norm_kind norm;             /* a layer norm has a bias */
    float norm_epsilon;
    nw_activation activation;
    float gate_limit; /* 0, or what gate is capped at, and up is clamped to, before they are activated */
    float up_offset;  /* is then added to up */
    float residual_multiplier; /* of what any sublayer adds to the residual stream */
    float embedding_multiplier, logit_divisor;
    float attention_cap, logit_cap; /* soft caps, or 0 */
    nw_mixture mixture;

    /* Under latent attention, which has a key_value_rank, head_dim is a query's width, of which the last
     * rope_dim are rotated. Otherwise the ranks are 0, and value_dim is head_dim. */
    int64_t query_rank, key_value_rank, value_dim;

    /* Read these through nw_attention_scale and nw_attention_window. */
    bool scale_by_head_dim, scale_by_depth;
    double attention_multiplier; /* besides those */
    int64_t sliding_window;
    bool sliding[NW_MAX_BLOCKS];

    /* RoPE, unless positions are learned, with any scaling applied. Read through nw_rope_rotation. */
    int64_t rope_dim;      /* how many features of a head it turns; 0 if positions are learned */
    bool rope_interleaved; /* it pairs neighbours, and not the two halves */
    float rope_frequencies[NW_MAX_HEAD_DIM / 2], rope_magnitude;
    float second_rope_frequencies[NW_MAX_HEAD_DIM / 2], second_rope_magnitude; /* see nw_takes_second_rope */
    /* What those came from, for programs that work them out themselves. */
    nw_rope_scaling rope_scaling;
    float rope_theta, rope_factor;
    int64_t rope_trained_context;
    float rope_mscale_all_dim; /* under latent attention; attention_multiplier has its effect */
    float rope_short_factors[NW_MAX_HEAD_DIM / 2],
        rope_long_factors[NW_MAX_HEAD_DIM / 2]; /* of NW_ROPE_LONG */
    float sliding_rope_theta; /* 0, unless blocks with a sliding window have a RoPE of their own */
    nw_rope_scaling sliding_rope_scaling;
} nw_config;

/* Whether each sublayer's result, times the residual multiplier, is simply added to the residual stream. */
static inline bool nw_adds_results(const nw_config *config)
{
    return !config->post_norms;
}

/* An expert has the matrices gate, up and down, or only the last two. */
enum { NW_MAX_EXPERT_MATRICES = 3 };

static inline int nw_expert_matrix_count(const nw_config *config)
{
    return config->gated ? NW_MAX_EXPERT_MATRICES : NW_MAX_EXPERT_MATRICES - 1;
}

/* The shared expert follows the routed ones. */
static inline nw_expert_ends nw_ends_of_expert(const nw_config *config, int expert)
{
    return expert < config->mixture.routed ? config->mixture.routed_ends : config->mixture.shared_ends;
}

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

/* Gemma 3 has a second RoPE for its blocks with a sliding window, and longrope has one for sequences that are
 * longer than the trained context. */
bool nw_takes_second_rope(const nw_config *config, int64_t block, int64_t length);

/* rotation[rope_dim] for nw_rope_apply, at one position. */
void nw_rope_rotation(const nw_config *config, bool second, int64_t position, float *rotation);

/* Turns features[rope_dim, tokens] by rotations[rope_dim, tokens]. `direction` is as for nw_rotate. */
void nw_rope_apply(const nw_config *config, int64_t tokens, const float *rotations, float direction,
                   float *features);

/* What scaling has divided the frequency of one pair of dimensions by. */
float nw_rope_divisor(const nw_config *config, int64_t pair);

/* What yarn multiplies rotations by, unless told. `strength` is usually 1. */
double nw_yarn_magnitude(double factor, double strength);

/* state[state_width] for a row of the embedding table, without any position. */
void nw_embed_token(const nw_config *config, const nw_tensor *table, int64_t row, float *state);

/* Makes logits of the output head's results, in place. */
void nw_finish_logits(const nw_config *config, int64_t count, float *results);

/* Makes a norm's weight[width], as it is stored, into what nw_config_norm takes. */
void nw_complete_norm_weight(const nw_config *config, int64_t width, float *weight);

/* This model's norm over `width` values. The arrays are borrowed, and `bias` may be NULL. */
nw_norm nw_config_norm(const nw_config *config, int64_t width, const float *weight, const float *bias);
