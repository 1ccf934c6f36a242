/* A block as the textbook has it, in double precision, and small configs of every architecture. */
#pragma once

#include "../kernels/dense_check.h"
#include "random_block.h"

#define LLAMA_SHAPE                                                                                          \
    "\"hidden_size\": 24, \"intermediate_size\": 41, \"num_hidden_layers\": 2, \"num_attention_heads\": 4, " \
    "\"dtype\": \"float32\", "

static const char *const small_configs[] = {
    "{" LLAMA_SHAPE "\"model_type\": \"llama\", \"attention_bias\": true, \"mlp_bias\": true}",
    "{" LLAMA_SHAPE "\"model_type\": \"mistral\", \"num_key_value_heads\": 1, \"sliding_window\": 37}",
    "{" LLAMA_SHAPE "\"model_type\": \"qwen2\", \"num_key_value_heads\": 2, \"hidden_act\": \"gelu\", "
    "\"rope_scaling\": {\"type\": \"yarn\", \"factor\": 4}}",
    "{" LLAMA_SHAPE "\"model_type\": \"qwen3\", \"num_key_value_heads\": 2, \"head_dim\": 34, "
    "\"use_sliding_window\": true, \"sliding_window\": 5, \"max_window_layers\": 1}",
    ("{\"model_type\": \"gpt2\", \"n_embd\": 21, \"n_head\": 3, \"n_layer\": 2, \"dtype\": \"float32\", "
     "\"scale_attn_by_inverse_layer_idx\": true}"),
    "{" LLAMA_SHAPE
    "\"model_type\": \"granite\", \"residual_multiplier\": 0.6, \"attention_multiplier\": 0.2}",
    "{" LLAMA_SHAPE "\"model_type\": \"gemma2\", \"num_key_value_heads\": 2, \"head_dim\": 10, "
    "\"query_pre_attn_scalar\": 7, \"attn_logit_softcapping\": 3}",
    "{" LLAMA_SHAPE "\"model_type\": \"gemma3_text\", \"head_dim\": 8, \"sliding_window\": 9}",
    "{" LLAMA_SHAPE "\"model_type\": \"phi3\", \"num_key_value_heads\": 2, \"partial_rotary_factor\": 0.7}",
};

#define LATENT_SHAPE                                                                                         \
    "{" LLAMA_SHAPE "\"model_type\": \"deepseek_v3\", \"kv_lora_rank\": 11, \"qk_nope_head_dim\": 5, "       \
    "\"qk_rope_head_dim\": 4, "

/* These have more sites than the four below. */
static const char *const latent_configs[] = {
    LATENT_SHAPE "\"q_lora_rank\": 30, \"v_head_dim\": 7, \"attention_bias\": true}",
    LATENT_SHAPE "\"q_lora_rank\": null, \"v_head_dim\": 12, \"rope_interleave\": false}",
};

/* A block, and the arrays of a test of it. */
typedef struct {
    nw_config config;
    nw_block block;
    int64_t tokens;
    nw_pool pool;
    float *input;
} trial;

static inline trial trial_of(const char *json, nw_encoding encoding, int64_t tokens)
{
    trial made = {.tokens = tokens};
    assert_ok(nw_config_parse(json, (int64_t)strlen(json), "config.json", &made.config));
    made.block = random_block(&made.config, 1, encoding, &made.pool);
    made.input = random_values(&made.pool, tokens * made.config.hidden, 7, 2);
    return made;
}

static inline void trial_free(trial *test)
{
    nw_block_free(&test->block);
    nw_pool_free(&test->pool);
}

/* Every block of small_configs has these, in this order. */
enum { ATTENTION_IN, ATTENTION_OUT, MLP_IN, MLP_OUT, SITES };

static inline int slot_of(const trial *test, const char *kind)
{
    return nw_find_slot(test->block.shape, kind);
}

static inline int bias_of(const trial *test, int slot)
{
    return test->block.shape->slots[slot].bias;
}

/* NULL for an absent tensor. */
static inline float *widened(trial *test, int slot)
{
    const nw_tensor *tensor = slot < 0 ? NULL : &test->block.tensors[slot];
    if (!tensor || tensor->layout.rows == 0)
        return NULL;
    float *values = NW_NEW(&test->pool, float, tensor->layout.rows * tensor->layout.columns);
    nw_tensor_widen_rows(tensor, 0, tensor->layout.rows, values);
    return values;
}

static inline double *exact_linear(trial *test, const char *kind, const double *x)
{
    int matrix = slot_of(test, kind);
    int64_t rows = test->block.tensors[matrix].layout.rows,
            columns = test->block.tensors[matrix].layout.columns;
    const float *weights = widened(test, matrix), *bias = widened(test, bias_of(test, matrix));
    double *y = NW_NEW(&test->pool, double, test->tokens *rows);
    for (int64_t i = 0; i < test->tokens * rows; i++) {
        const double *inputs = x + i / rows * columns;
        const float *row = weights + i % rows * columns;
        y[i] = bias ? bias[i % rows] : 0;
        for (int64_t k = 0; k < columns; k++)
            y[i] += inputs[k] * row[k];
    }
    return y;
}

/* Some columns of x[tokens, stride]. */
static inline double *exact_columns(trial *test, const double *x, int64_t stride, int64_t first,
                                    int64_t count)
{
    double *y = NW_NEW(&test->pool, double, test->tokens *count);
    for (int64_t i = 0; i < test->tokens * count; i++)
        y[i] = x[i / count * stride + first + i % count];
    return y;
}

/* Norms each of `rows` runs of x. */
static inline double *exact_norms(trial *test, const char *kind, int64_t rows, const double *x)
{
    int slot = slot_of(test, kind);
    int64_t width = test->block.tensors[slot].layout.columns;
    const float *weight = widened(test, slot);
    /* The 1 of 1 + w gets a norm of its own, since a float would round the sum. */
    float *ones = NW_NEW(&test->pool, float, width);
    for (int64_t i = 0; i < width; i++)
        ones[i] = test->config.norms_add_one;
    const nw_norm plain = nw_config_norm(&test->config, width, ones, NULL);
    double *added = NW_NEW(&test->pool, double, width);
    nw_norm norm = nw_config_norm(&test->config, width, weight, widened(test, bias_of(test, slot)));
    double *y = NW_NEW(&test->pool, double, rows *width);
    for (int64_t row = 0; row < rows; row++) {
        exact_norm(&norm, x + row * width, y + row * width);
        exact_norm(&plain, x + row * width, added);
        for (int64_t i = 0; i < width; i++)
            y[row * width + i] += added[i];
    }
    return y;
}

static inline double *exact_stream_norm(trial *test, const char *kind, const double *x)
{
    return exact_norms(test, kind, test->tokens, x);
}

/* RoPE on x[tokens, heads, head_dim], from feature `first` of each head on. */
static inline void exact_rope(trial *test, int64_t heads, int64_t first, double *x)
{
    const nw_config *config = &test->config;
    const bool second = nw_takes_second_rope(config, test->block.shape->index, test->tokens);
    const int64_t half = config->rope_dim / 2;
    for (int64_t at = 0; at < test->tokens * heads; at++)
        for (int64_t i = 0, token = at / heads; i < half; i++) {
            double *one = x + at * config->head_dim + first + (config->rope_interleaved ? 2 * i : i);
            double *other = one + (config->rope_interleaved ? 1 : half), was = *one;
            double angle =
                (float)token * (second ? config->second_rope_frequencies : config->rope_frequencies)[i];
            *one = config->rope_magnitude * (was * cos(angle) - *other * sin(angle));
            *other = config->rope_magnitude * (*other * cos(angle) + was * sin(angle));
        }
}

/* Each is [tokens, its heads, its width]. */
typedef struct {
    double *queries, *keys, *values;
} exact_heads;

static inline exact_heads exact_usual_heads(trial *test, const double *x)
{
    const nw_config *config = &test->config;
    const int64_t wide = config->heads * config->head_dim, narrow = config->kv_heads * config->head_dim;
    exact_heads made;
    if (config->fused_qkv) {
        const double *all = exact_linear(test, "attn_qkv", x);
        made = (exact_heads){exact_columns(test, all, wide + 2 * narrow, 0, wide),
                             exact_columns(test, all, wide + 2 * narrow, wide, narrow),
                             exact_columns(test, all, wide + 2 * narrow, wide + narrow, narrow)};
    } else {
        made = (exact_heads){exact_linear(test, "attn_q", x), exact_linear(test, "attn_k", x),
                             exact_linear(test, "attn_v", x)};
    }
    if (config->head_norms) {
        made.queries = exact_norms(test, "attn_q_norm", test->tokens * config->heads, made.queries);
        made.keys = exact_norms(test, "attn_k_norm", test->tokens * config->kv_heads, made.keys);
    }
    return made;
}

static inline exact_heads exact_latent_heads(trial *test, const double *x)
{
    const nw_config *config = &test->config;
    const int64_t rank = config->key_value_rank, own = config->head_dim - config->rope_dim,
                  heads = test->tokens * config->heads;
    const double *latents = exact_linear(test, "attn_kv_a_mqa", x);
    const double *pair =
        exact_linear(test, "attn_kv_b",
                     exact_stream_norm(test, "attn_kv_a_norm",
                                       exact_columns(test, latents, rank + config->rope_dim, 0, rank)));
    exact_heads made = {
        config->query_rank
            ? exact_linear(test, "attn_q_b",
                           exact_stream_norm(test, "attn_q_a_norm", exact_linear(test, "attn_q_a", x)))
            : exact_linear(test, "attn_q", x),
        NW_NEW(&test->pool, double, heads * config->head_dim),
        NW_NEW(&test->pool, double, heads * config->value_dim)};
    for (int64_t at = 0; at < heads; at++, pair += own + config->value_dim) {
        const double *tail = latents + at / config->heads * (rank + config->rope_dim) + rank;
        for (int64_t i = 0; i < config->head_dim; i++)
            made.keys[at * config->head_dim + i] = i < own ? pair[i] : tail[i - own];
        for (int64_t i = 0; i < config->value_dim; i++)
            made.values[at * config->value_dim + i] = pair[own + i];
    }
    return made;
}

static inline double *exact_attention(trial *test, const double *x)
{
    const nw_config *config = &test->config;
    const int64_t size = config->head_dim, width = config->value_dim,
                  window = nw_attention_window(config, test->block.shape->index);
    const exact_heads parts =
        config->key_value_rank ? exact_latent_heads(test, x) : exact_usual_heads(test, x);
    const int64_t first_turned = config->key_value_rank ? size - config->rope_dim : 0;
    exact_rope(test, config->heads, first_turned, parts.queries);
    exact_rope(test, config->kv_heads, first_turned, parts.keys);
    double *y = NW_NEW(&test->pool, double, test->tokens * config->heads * width);
    for (int64_t at = 0; at < test->tokens * config->heads; at++) {
        int64_t token = at / config->heads, shared = at % config->heads / (config->heads / config->kv_heads);
        double total = 0, cap = config->attention_cap;
        for (int64_t key = nw_max(0, token - window + 1); key <= token; key++) {
            double score = 0;
            for (int64_t i = 0; i < size; i++)
                score +=
                    parts.queries[at * size + i] * parts.keys[(key * config->kv_heads + shared) * size + i];
            score *= nw_attention_scale(config, test->block.shape->index);
            double weight = exp(cap > 0 ? cap * tanh(score / cap) : score);
            total += weight;
            for (int64_t i = 0; i < width; i++)
                y[at * width + i] += weight * parts.values[(key * config->kv_heads + shared) * width + i];
        }
        for (int64_t i = 0; i < width; i++)
            y[at * width + i] /= total;
    }
    return y;
}

/* The stream after a sublayer with that result. */
static inline double *exact_sum(trial *test, const double *stream, const char *norm_kind, double *result)
{
    double *sum = test->config.post_norms ? exact_stream_norm(test, norm_kind, result) : result;
    for (int64_t i = 0; i < test->tokens * test->config.hidden; i++)
        sum[i] = stream[i] + test->config.residual_multiplier * sum[i];
    return sum;
}

/* The block's output, and the input at each site. */
static inline const double *exact_block(trial *test, double *sites[SITES])
{
    const nw_config *config = &test->config;
    int64_t count = test->tokens * config->hidden;
    double *stream = NW_NEW(&test->pool, double, count);
    for (int64_t i = 0; i < count; i++)
        stream[i] = test->input[i];
    sites[ATTENTION_IN] = exact_stream_norm(test, "attn_norm", stream);
    sites[ATTENTION_OUT] = exact_attention(test, sites[ATTENTION_IN]);
    double *middle = exact_sum(test, stream, "post_attention_norm",
                               exact_linear(test, "attn_output", sites[ATTENTION_OUT]));
    sites[MLP_IN] = exact_stream_norm(test, "ffn_norm", middle);
    double *up = sites[MLP_OUT] = exact_linear(test, "ffn_up", sites[MLP_IN]);
    double *gate =
        config->gated && !config->fused_gate ? exact_linear(test, "ffn_gate", sites[MLP_IN]) : NULL;
    if (config->fused_gate) {
        gate = exact_columns(test, up, 2 * config->intermediate, 0, config->intermediate);
        up = sites[MLP_OUT] =
            exact_columns(test, up, 2 * config->intermediate, config->intermediate, config->intermediate);
    }
    for (int64_t i = 0; i < test->tokens * config->intermediate; i++)
        up[i] = gate ? exact_activation(config->activation, gate[i]) * up[i]
                     : exact_activation(config->activation, up[i]);
    return exact_sum(test, middle, "post_ffw_norm", exact_linear(test, "ffn_down", up));
}
