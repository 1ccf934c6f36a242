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

/* Every block here has these, in this order. */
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

static inline double *exact_stream_norm(trial *test, const char *kind, const double *x)
{
    int slot = slot_of(test, kind);
    int64_t width = test->config.hidden;
    nw_norm norm =
        nw_config_norm(&test->config, width, widened(test, slot), widened(test, bias_of(test, slot)));
    double *y = NW_NEW(&test->pool, double, test->tokens *width);
    for (int64_t token = 0; token < test->tokens; token++)
        exact_norm(&norm, x + token * width, y + token * width);
    return y;
}

enum { QUERIES, KEYS, VALUES };

/* Queries, keys or values. */
typedef struct {
    double *data;
    int64_t stride, heads;
} heads_of_tokens;

static inline void exact_positions(trial *test, heads_of_tokens x, int norm_slot)
{
    const nw_config *config = &test->config;
    nw_norm norm = nw_config_norm(config, config->head_dim, widened(test, norm_slot), NULL);
    int64_t half = config->head_dim / 2;
    for (int64_t at = 0; at < test->tokens * x.heads; at++) {
        int64_t token = at / x.heads;
        double *head = x.data + token * x.stride + at % x.heads * config->head_dim;
        if (config->head_norms)
            exact_norm(&norm, head, head);
        for (int64_t i = 0; !config->learned_positions && i < half; i++) {
            double angle = (float)token * config->rope_frequencies[i], first = head[i],
                   second = head[half + i];
            head[i] = config->rope_magnitude * (first * cos(angle) - second * sin(angle));
            head[half + i] = config->rope_magnitude * (second * cos(angle) + first * sin(angle));
        }
    }
}

static inline double *exact_attention(trial *test, const double *x)
{
    const nw_config *config = &test->config;
    int64_t size = config->head_dim, window = nw_attention_window(config, test->block.shape->index);
    heads_of_tokens parts[3];
    static const char *const kinds[] = {"attn_q", "attn_k", "attn_v"};
    for (int part = QUERIES; part <= VALUES; part++) {
        const char *kind = config->fused_qkv ? "attn_qkv" : kinds[part];
        parts[part] =
            (heads_of_tokens){exact_linear(test, kind, x) + (config->fused_qkv ? part * config->hidden : 0),
                              test->block.tensors[slot_of(test, kind)].layout.rows,
                              part == QUERIES ? config->heads : config->kv_heads};
    }
    exact_positions(test, parts[QUERIES], slot_of(test, "attn_q_norm"));
    exact_positions(test, parts[KEYS], slot_of(test, "attn_k_norm"));
    double *y = NW_NEW(&test->pool, double, test->tokens * config->heads * size);
    for (int64_t at = 0; at < test->tokens * config->heads; at++) {
        int64_t token = at / config->heads, head = at % config->heads;
        int64_t shared = head / (config->heads / config->kv_heads) * size;
        const double *query = parts[QUERIES].data + token * parts[QUERIES].stride + head * size;
        double total = 0;
        for (int64_t key = nw_max(0, token - window + 1); key <= token; key++) {
            double score = 0;
            for (int64_t i = 0; i < size; i++)
                score += query[i] * parts[KEYS].data[key * parts[KEYS].stride + shared + i];
            double weight = exp(score * nw_attention_scale(config, test->block.shape->index));
            total += weight;
            for (int64_t i = 0; i < size; i++)
                y[at * size + i] += weight * parts[VALUES].data[key * parts[VALUES].stride + shared + i];
        }
        for (int64_t i = 0; i < size; i++)
            y[at * size + i] /= total;
    }
    return y;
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
    double *middle = exact_linear(test, "attn_output", sites[ATTENTION_OUT]);
    for (int64_t i = 0; i < count; i++)
        middle[i] += stream[i];
    sites[MLP_IN] = exact_stream_norm(test, "ffn_norm", middle);
    double *up = sites[MLP_OUT] = exact_linear(test, "ffn_up", sites[MLP_IN]);
    const double *gate = config->gated ? exact_linear(test, "ffn_gate", sites[MLP_IN]) : NULL;
    for (int64_t i = 0; i < test->tokens * config->intermediate; i++)
        up[i] = gate ? exact_activation(config->activation, gate[i]) * up[i]
                     : exact_activation(config->activation, up[i]);
    double *output = exact_linear(test, "ffn_down", up);
    for (int64_t i = 0; i < count; i++)
        output[i] += middle[i];
    return output;
}
