#include "model/config/config.h"
#include "store/huggingface/quantization.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/numbers.h"
#include "model/config/keys.h"
#include "parse/bounded_json.h"
#include "parse/charset.h"

enum { MAX_VOCABULARY = 1 << 24, MAX_CONTEXT = 1 << 30 };
enum { MAX_CONFIG_BYTES = 16 << 20, MAX_CONFIG_VALUES = 200000 };

static void read_class(const nw_keys *keys, nw_config *config)
{
    static const char *const of_language_models[] = {"CausalLM", "LMHead", "DoubleHeads",
                                                     "ConditionalGeneration"};
    const char *name = json_string_value(json_array_get(nw_key(keys, "architectures"), 0));
    for (size_t i = 0; name && i < NW_COUNT(of_language_models); i++)
        name = strstr(name, of_language_models[i]) ? NULL : name;
    (void)snprintf(config->other_class, sizeof config->other_class, "%s", name ? name : "");
}

static void refuse_variants(nw_keys *keys)
{
    const json_t *quantization = nw_key(keys, "quantization_config");
    const char *method = json_string_value(json_object_get(quantization, "quant_method"));
    if (quantization && !nw_reads_quant_method(method)) {
        nw_keys_refuse(keys,
                       "the model is already quantized (quantization_config, method %.100s); start from its "
                       "f32, f16 or bf16 weights",
                       method ? method : "unnamed");
    }
    if (json_is_false(nw_key(keys, "is_causal")))
        nw_keys_refuse(keys, "is_causal is false, and only causal attention is supported");
    if (json_is_true(nw_key(keys, "use_bidirectional_attention")))
        nw_keys_refuse(keys, "use_bidirectional_attention is true, and only causal attention is supported");
    if (json_object_size(nw_key(keys, "per_layer_config")) > 0)
        nw_keys_refuse(keys, "per_layer_config is not supported; all layers must have one shape");
}

static void read_latent_heads(nw_keys *keys, nw_config *config)
{
    config->query_rank =
        nw_key(keys, "q_lora_rank") ? nw_key_integer(keys, "q_lora_rank", 0, 1, NW_MAX_WIDTH) : 0;
    config->key_value_rank = nw_key_integer(keys, "kv_lora_rank", 0, 1, NW_MAX_WIDTH);
    config->rope_dim = nw_key_integer(keys, "qk_rope_head_dim", 0, 2, NW_MAX_HEAD_DIM / 2);
    config->head_dim = config->rope_dim + nw_key_integer(keys, "qk_nope_head_dim", 0, 1, NW_MAX_HEAD_DIM / 2);
    config->value_dim = nw_key_integer(keys, "v_head_dim", 0, 1, NW_MAX_HEAD_DIM);
    config->rope_interleaved = nw_key_flag(keys, "rope_interleave");
}

static void read_shape(nw_keys *keys, nw_config *config)
{
    config->blocks = nw_key_integer(keys, "num_hidden_layers", 0, 1, NW_MAX_BLOCKS);
    config->hidden = nw_key_integer(keys, "hidden_size", 0, 1, NW_MAX_WIDTH);
    config->intermediate =
        nw_key_integer(keys, "intermediate_size", config->gated ? 0 : 4 * config->hidden, 1, NW_MAX_WIDTH);
    config->heads = nw_key_integer(keys, "num_attention_heads", 0, 1, NW_MAX_HEADS);
    config->kv_heads = nw_key_integer(keys, "num_key_value_heads", config->heads, 1, NW_MAX_HEADS);
    if (config->heads % config->kv_heads)
        nw_keys_refuse(keys, "num_attention_heads (%lld) must be a multiple of num_key_value_heads (%lld)",
                       (long long)config->heads, (long long)config->kv_heads);
    if (config->learned_positions && config->hidden % config->heads)
        nw_keys_refuse(keys, "%s must be a multiple of %s", nw_key_name(keys, "hidden_size"),
                       nw_key_name(keys, "num_attention_heads"));
    if (nw_family_of(config)->traits.latent_attention)
        read_latent_heads(keys, config);
    else
        config->value_dim = config->head_dim =
            nw_key_integer(keys, "head_dim", config->hidden / config->heads, 1, NW_MAX_HEAD_DIM);
    config->vocabulary = nw_key_integer(keys, "vocab_size", 0, 1, MAX_VOCABULARY);
    config->context = nw_key_integer(keys, "max_position_embeddings", 0, 1, MAX_CONTEXT);
}

static bool slides_by_default(nw_keys *keys, const nw_family *family, int64_t block)
{
    if (family->traits.window_rule == NW_WINDOWS_BUT_EVERY_PERIOD)
        return (block + 1) % nw_key_integer(keys, "sliding_window_pattern", 0, 1, MAX_CONTEXT) != 0;
    const int64_t bound = nw_key_integer(keys, "max_window_layers", 0, 0, MAX_CONTEXT);
    return family->traits.window_rule == NW_WINDOWS_ALTERNATE ? block % 2 == 0 && block < bound
                                                              : block >= bound;
}

static void read_windows(nw_keys *keys, nw_config *config)
{
    static const struct {
        const char *name;
    } types[] = {{"full_attention"}, {"sliding_attention"}};
    if (nw_key_flag(keys, "use_sliding_window") && nw_key(keys, "sliding_window"))
        config->sliding_window = nw_key_integer(keys, "sliding_window", 0, 1, MAX_CONTEXT);
    const json_t *layers = nw_key(keys, "layer_types");
    if (layers && (int64_t)json_array_size(layers) != config->blocks)
        nw_keys_refuse(keys, "layer_types must be a list with one entry for each of the %lld layers",
                       (long long)config->blocks);
    for (int64_t block = 0; block < config->blocks; block++) {
        const char *type = json_string_value(json_array_get(layers, (size_t)block));
        config->sliding[block] =
            layers ? NW_CHOOSE(keys, "the layer type", type ? type : "", types, name) == 1
                   : config->sliding_window && slides_by_default(keys, nw_family_of(config), block);
        if (config->sliding[block] && !config->sliding_window)
            nw_keys_refuse(keys,
                           "layer_types has sliding_attention, but no window is in force; set sliding_window "
                           "and use_sliding_window");
    }
}

static nw_dtype read_dtype(const nw_keys *keys)
{
    const char *name = json_string_value(nw_key(keys, nw_key(keys, "dtype") ? "dtype" : "torch_dtype"));
    if (name && strcmp(name, "float32") == 0)
        return NW_F32;
    return name && strcmp(name, "float16") == 0 ? NW_F16 : NW_BF16;
}

static double read_factor(nw_keys *keys, const char *key, double otherwise)
{
    return nw_key_number(keys, key, otherwise, 1e-9, 1e9);
}

static float read_cap(nw_keys *keys, const char *key)
{
    return nw_key(keys, key) ? (float)read_factor(keys, key, NAN) : 0;
}

static void read_multipliers(nw_keys *keys, const nw_family *family, nw_config *config)
{
    config->attention_multiplier = config->embedding_multiplier = config->residual_multiplier =
        config->logit_divisor = 1;
    if (family->traits.reads_multipliers) {
        config->attention_multiplier = read_factor(keys, "attention_multiplier", 1);
        config->embedding_multiplier = (float)read_factor(keys, "embedding_multiplier", 1);
        config->residual_multiplier = (float)read_factor(keys, "residual_multiplier", 1);
        config->logit_divisor = (float)read_factor(keys, "logits_scaling", 1);
    }
    if (family->traits.reads_query_scalar)
        config->attention_multiplier = 1 / sqrt(read_factor(keys, "query_pre_attn_scalar", NAN));
    if (family->traits.scales_embeddings)
        config->embedding_multiplier = (float)sqrt((double)config->hidden);
    if (family->traits.reads_soft_caps) {
        config->attention_cap = read_cap(keys, "attn_logit_softcapping");
        config->logit_cap = read_cap(keys, "final_logit_softcapping");
    }
}

static void read_settings(nw_keys *keys, const nw_family *family, nw_config *config)
{
    const nw_traits *traits = &family->traits;
    config->learned_positions = traits->learned_positions;
    config->fused_qkv = traits->fused_qkv;
    config->fused_gate = traits->fused_gate;
    config->post_norms = traits->post_norms;
    config->norms_add_one = traits->norms_add_one;
    config->gated = !traits->ungated;
    config->head_norms = traits->head_norms;
    config->norms_span_heads = traits->norms_span_heads;
    config->gates_attention = traits->gates_attention;
    config->has_sinks = traits->has_sinks;
    config->norm = traits->norm;
    refuse_variants(keys);
    read_shape(keys, config);
    config->state_width = config->hidden;
    config->residuals.count = 1;
    if (!traits->has_own_layer_types)
        read_windows(keys, config);
    config->dtype = read_dtype(keys);
    config->tied_head = nw_key_flag(keys, "tie_word_embeddings");
    config->scale_by_head_dim =
        nw_key_flag(keys, "scale_attn_weights") && !traits->reads_multipliers && !traits->reads_query_scalar;
    config->scale_by_depth = nw_key_flag(keys, "scale_attn_by_inverse_layer_idx");
    config->norm_epsilon = (float)nw_key_number(keys, "rms_norm_eps", NAN, 0, 1);
    config->activation = nw_key_activation(keys, "hidden_act");
    config->attention_bias = nw_key_flag(keys, "attention_bias");
    config->drops_usual_biases = family->usual_bias_key && !nw_key_flag(keys, family->usual_bias_key);
    config->mlp_bias = nw_key_flag(keys, "mlp_bias");
    read_multipliers(keys, family, config);
    if (traits->has_experts &&
        (!traits->may_lack_experts || nw_key_number(keys, "num_local_experts", 0, 0, 1e9) > 0))
        nw_read_mixture(keys, config);
    if (family->read_own_keys)
        family->read_own_keys(keys, config);
    if (!config->learned_positions)
        nw_read_rope(keys, config);
    nw_place_mixture(config);
}

/* The text model of a multimodal config. It is borrowed, and takes over the keys that hold for the whole. */
static json_t *text_model(nw_keys *keys, json_t *object)
{
    static const char *const of_the_whole[] = {"dtype", "torch_dtype", "quantization_config",
                                               "tie_word_embeddings"};
    json_t *text = json_object_get(object, "text_config");
    if (!json_is_object(text)) {
        nw_keys_refuse(keys, "text_config must be an object");
        return object;
    }
    for (size_t i = 0; i < NW_COUNT(of_the_whole); i++) {
        json_t *value = json_object_get(object, of_the_whole[i]);
        if (value && !json_is_null(value) && json_object_set(text, of_the_whole[i], value) != 0)
            keys->status = nw_fail(NW_FAILED, "out of memory while reading %s", keys->file);
    }
    return text;
}

/* Gives the config a family's `defaults` or its `fixed` values, which may be NULL. */
static void merge(nw_keys *keys, json_t *object, const char *text, int (*update)(json_t *, json_t *))
{
    json_t *values = json_loads(text ? text : "{}", 0, NULL);
    if (update(object, values) != 0)
        keys->status = nw_fail(NW_FAILED, "out of memory while reading %s", keys->file);
    json_decref(values);
}

static nw_status read_keys(nw_keys *keys, json_t *object, nw_config *config)
{
    config->family = nw_choose_family(keys, NULL);
    read_class(keys, config);
    NW_TRY(keys->status);
    const nw_family *family = nw_family_of(config);
    if (family->is_multimodal || family->text_type)
        keys->object = object = text_model(keys, object);
    if (family->text_type && keys->status == NW_OK) {
        merge(keys, object, family->defaults, json_object_update_missing);
        config->family = nw_choose_family(keys, family->text_type);
        family = nw_family_of(config);
    }
    NW_TRY(keys->status);
    nw_check_required_keys(keys, family);
    merge(keys, object, family->defaults, json_object_update_missing);
    keys->spellings = family->spellings;
    if (family->translate)
        family->translate(keys, object);
    merge(keys, object, family->fixed, json_object_update);
    NW_TRY(keys->status);
    read_settings(keys, family, config);
    nw_check_unread_keys(keys, family);
    NW_TRY(keys->status);
    return nw_survey_blocks(config);
}

static nw_status read_config(json_t *object, const char *file, nw_config *config)
{
    nw_keys keys = {.object = object, .file = file, .asked = json_object()};
    const nw_status status =
        keys.asked ? read_keys(&keys, object, config) : nw_fail(NW_FAILED, "out of memory");
    json_decref(keys.asked);
    return status;
}

nw_status nw_config_parse(const char *json, int64_t size, const char *file, nw_config *config)
{
    memset(config, 0, sizeof *config);
    if (size > MAX_CONFIG_BYTES)
        return nw_fail(NW_BAD_INPUT, "%s is larger than the %d MiB that a config may be", file,
                       MAX_CONFIG_BYTES >> 20);
    json_t *object = NULL;
    char *text = NULL;
    NW_TRY(nw_decode_bytes(json, size, NULL, file, &text, &size));
    nw_status status = nw_json_parse_model_file(text, size, MAX_CONFIG_VALUES, file, &object);
    free(text);
    NW_TRY(status);
    status = read_config(object, file, config);
    json_decref(object);
    return status;
}

float nw_attention_scale(const nw_config *config, int64_t block)
{
    double scale =
        config->attention_multiplier / (config->scale_by_head_dim ? sqrt((double)config->head_dim) : 1);
    return (float)(config->scale_by_depth ? scale / (double)(block + 1) : scale);
}

int64_t nw_attention_window(const nw_config *config, int64_t block)
{
    return config->sliding[block] ? config->sliding_window : INT64_MAX;
}

void nw_embed_token(const nw_config *config, const nw_tensor *table, int64_t row, int32_t token, float *state)
{
    const int64_t width = nw_residual_width(config);
    nw_tensor_widen_rows(table, row, 1, state);
    for (int64_t j = 0; config->embedding_multiplier != 1 && j < config->hidden; j++)
        state[j] *= config->embedding_multiplier;
    for (int64_t at = config->hidden; at < width; at += config->hidden)
        memcpy(state + at, state, (size_t)config->hidden * sizeof *state);
    memset(state + width, 0, (size_t)(config->state_width - width) * sizeof *state);
    if (config->places.token)
        state[config->places.token] = (float)token;
}

void nw_finish_logits(const nw_config *config, int64_t count, float *results)
{
    for (int64_t i = 0; config->logit_divisor != 1 && i < count; i++)
        results[i] /= config->logit_divisor;
    if (config->logit_cap > 0)
        nw_soft_cap(count, config->logit_cap, results, NULL);
}

void nw_complete_norm_weight(const nw_config *config, int64_t width, float *weight)
{
    for (int64_t j = 0; config->norms_add_one && j < width; j++)
        weight[j] += 1;
}

nw_norm nw_config_norm(const nw_config *config, int64_t width, const float *weight, const float *bias)
{
    return (nw_norm){config->norm, config->norm_epsilon, width, weight, bias};
}
