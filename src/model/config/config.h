/* A model's shape and arithmetic, from its config.json. */
#pragma once

#include "encoding/tensor.h"
#include "kernels/dense/rows.h"
#include "kernels/dense/scan.h"

enum { NW_MAX_BLOCKS = 1024, NW_MAX_HEAD_DIM = 1024 };

/* How RoPE's frequencies are scaled. NW_ROPE_YARN has the usual ramp, and any other is NW_ROPE_OTHER, as
 * Llama 3's is. NW_ROPE_LONG is Phi's longrope. */
typedef enum { NW_ROPE_PLAIN, NW_ROPE_LINEAR, NW_ROPE_YARN, NW_ROPE_OTHER, NW_ROPE_LONG } nw_rope_scaling;

/* Where an expert finds a token among the mixture's inputs, and where in the token's state it adds its
 * output. Both are `width` floats. */
typedef struct {
    int64_t input, output, width;
} nw_expert_ends;

/* Where a token's state has what follows its residual streams. Each is 0 in a model without it. */
typedef struct {
    int64_t token;   /* its id */
    int64_t lookups; /* the rows that it has looked up */
    int64_t lent[2]; /* the keys and values that later blocks borrow: under full attention, and a window */
    int64_t choice;  /* the keys that the latest indexer chose */
    int64_t sums;    /* of its experts' outputs, where these are not simply added to the residual stream */
    int64_t pending; /* 1 while the residual streams wait for those */
} nw_state_places;

/* How one block departs from attention and an MLP. */
typedef struct {
    bool is_recurrent : 1, lacks_attention : 1, lacks_mlp : 1; /* a recurrent one lacks attention too */
    bool skips_rope : 1;
    bool lends_keys : 1, borrows_keys : 1; /* and values; from the last lender with the same kind of window */
    bool doubles_mlp : 1;
    bool has_indexer : 1, reuses_choice : 1;
    bool routes_by_token : 1; /* a table gives each token's experts */
    int16_t ngram_table;      /* 0, or which one it reads, counted from 1 */
    int16_t pooling;          /* 0, or how many tokens make one of its pooled keys */
} nw_block_traits;

/* Gated DeltaNet or Mamba-2. */
typedef struct {
    nw_scan_shape scan; /* DeltaNet corrects, and Mamba-2 does not */
    int64_t taps;       /* of the convolution */
    nw_activation activation, gate_activation;
    bool convolution_bias, projection_bias;
    float least_step, most_step;
} nw_recurrence;

/* An indexer scores the keys for each query, which then sees only the best. */
typedef struct {
    int64_t heads, dim;
    int64_t keeps;   /* how many it chooses */
    int64_t pooling; /* it chooses among runs of so many tokens */
} nw_indexer;

/* Hyper-connections: several residual streams, which each sublayer mixes in its own way. */
typedef enum { NW_ONE_STREAM, NW_GATED_STREAMS, NW_SINKHORN_STREAMS } nw_connection;

enum {
    NW_MAX_RESIDUALS = 8,
    NW_MAX_SINKHORN_ITERATIONS = 100,
    NW_MAX_NGRAM = 8,
    NW_MAX_LOOKUPS = 256,
    NW_MAX_TABLES = 16
};

typedef struct {
    nw_connection connection;
    int64_t count;
    int64_t rank;       /* of the gates */
    int64_t iterations; /* of Sinkhorn's normalization */
    float epsilon;
} nw_residuals;

/* Tables besides the embeddings, in each of which a token looks up some rows: Gemma's one, by its id, or
 * Qwen's, by hashes of the n-grams that it ends. */
typedef struct {
    int64_t tables, parts; /* a checkpoint has each table in so many tensors */
    int64_t width;         /* of a row */
    int64_t per_table;     /* how many rows a token takes from each */
    int64_t block_width;   /* how many of those floats one block reads */
    int64_t rows;          /* of Gemma's; of Qwen's, the least that one hash has */
    int64_t ngram;         /* 0 for Gemma's; else the longest */
    int64_t multiple, seed, separator, taps;
} nw_lookups;

/* In a mixture of experts, a router chooses some of many small MLPs for each token. */
typedef struct {
    int64_t routed, chosen;        /* how many there are, and how many a token takes; 0 in other models */
    int64_t width;                 /* inside each */
    int64_t shared_width;          /* of one more that takes every token, or 0 */
    int64_t shared_count;          /* how many the config counts that one as */
    int64_t groups, chosen_groups; /* a token takes experts from its best groups alone */
    bool sigmoid;                  /* scores are sigmoids, and not a softmax */
    bool root_softplus;            /* or they are the roots of softpluses */
    bool biased_logits;
    bool normalized;    /* the chosen scores are scaled to a sum of 1 */
    float scale;        /* and then by this */
    bool biased_choice; /* a bias on the scores helps to choose, and is no part of the weights */
    bool gates_shared;  /* the shared expert's weight is a sigmoid of the token, and not 1 */
    bool biased;        /* every expert's matrices have biases */
    bool is_latent;     /* the routed experts work in a narrower space */
    bool has_own_norms; /* as in Gemma: the router, the routed experts and the shared one each have norms */
    nw_expert_ends routed_ends, shared_ends;
    int64_t input_floats, output_floats; /* of a token, for all its experts */
    bool in_block[NW_MAX_BLOCKS];        /* the other blocks have a plain MLP */
} nw_mixture;

/* Plain data without pointers, so that it can be broadcast. */
typedef struct {
    int64_t blocks, hidden, intermediate, heads, kv_heads, head_dim, vocabulary, context;
    /* A token's state is all that it takes from one block to the next: the residual streams, and after them
     * whatever later blocks borrow. */
    int64_t state_width;
    nw_state_places places;
    nw_residuals residuals;
    nw_lookups lookups;
    nw_recurrence recurrence;
    nw_indexer indexer;
    nw_block_traits of_block[NW_MAX_BLOCKS];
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
    bool norms_span_heads;   /* those norms take all heads at once */
    bool norms_values;       /* each head of the values is normed too, without a weight */
    bool keys_are_values;    /* under full attention, one matrix gives both */
    bool gates_attention;    /* each head of attn_q is followed by a sigmoid gate on that head's output */
    bool has_sinks;          /* each head's softmax has one more score, for no value */
    bool scales_blocks;      /* each block ends by multiplying the residual stream by a number of its own */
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

    /* Under pooled attention, the output passes through so many groups, each of that rank. */
    int64_t output_groups, output_rank;
    /* 0, unless blocks with a sliding window have heads of their own. Read through nw_heads_of_block. */
    int64_t sliding_head_dim, sliding_kv_heads;
    /* A query is multiplied by 1 + query_growth * log(1 + floor(position / query_period)). */
    float query_growth;
    int64_t query_period;

    /* Read these through nw_attention_scale and nw_attention_window. */
    bool scale_by_head_dim, scale_by_depth;
    double attention_multiplier; /* besides those */
    int64_t sliding_window;
    bool sliding[NW_MAX_BLOCKS];

    /* RoPE, unless positions are learned, with any scaling applied. Read through nw_rope_rotation. */
    int64_t rope_dim; /* how many features of a head it turns; 0 if positions are learned */
    int64_t second_rope_dim;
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
    return !config->post_norms && config->residuals.count == 1;
}

static inline int64_t nw_residual_width(const nw_config *config)
{
    return config->residuals.count * config->hidden;
}

typedef struct {
    int64_t head_dim, kv_heads;
} nw_head_shape;

static inline nw_head_shape nw_heads_of_block(const nw_config *config, int64_t block)
{
    return config->sliding[block] && config->sliding_head_dim
               ? (nw_head_shape){config->sliding_head_dim, config->sliding_kv_heads}
               : (nw_head_shape){config->head_dim, config->kv_heads};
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

/* As config.json has it: "mistral". Of a multimodal model, it may be that of its text model. */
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

/* How many features of a head that block's RoPE turns, and the most of any block. */
int64_t nw_rope_width(const nw_config *config, int64_t block);
int64_t nw_widest_rope(const nw_config *config);

/* rotation[its width] for nw_rope_apply, at one position. */
void nw_rope_rotation(const nw_config *config, bool second, int64_t position, float *rotation);

/* Turns features[nw_rope_width, tokens] by rotations of that shape. `direction` is as for nw_rotate. */
void nw_rope_apply(const nw_config *config, int64_t block, int64_t tokens, const float *rotations,
                   float direction, float *features);

/* What scaling has divided the frequency of one pair of dimensions by. */
float nw_rope_divisor(const nw_config *config, int64_t pair);

/* What yarn multiplies rotations by, unless told. `strength` is usually 1. */
double nw_yarn_magnitude(double factor, double strength);

/* state[state_width] for a token, from its row of some of the embedding table, without any position or
 * lookup. */
void nw_embed_token(const nw_config *config, const nw_tensor *table, int64_t row, int32_t token,
                    float *state);

/* Makes logits of the output head's results, in place. */
void nw_finish_logits(const nw_config *config, int64_t count, float *results);

/* Makes a norm's weight[width], as it is stored, into what nw_config_norm takes. */
void nw_complete_norm_weight(const nw_config *config, int64_t width, float *weight);

/* This model's norm over `width` values. The arrays are borrowed, and `bias` may be NULL. */
nw_norm nw_config_norm(const nw_config *config, int64_t width, const float *weight, const float *bias);
