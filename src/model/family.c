#include "model/family.h"

#include "base/numbers.h"
#include "model/sublayers/sublayer.h"

static const nw_module llama_modules[] = {
    {"attn_norm", "input_layernorm"},    {"attn_q", "self_attn.q_proj"},
    {"attn_k", "self_attn.k_proj"},      {"attn_v", "self_attn.v_proj"},
    {"attn_q_norm", "self_attn.q_norm"}, {"attn_k_norm", "self_attn.k_norm"},
    {"attn_output", "self_attn.o_proj"}, {"ffn_norm", "post_attention_layernorm"},
    {"ffn_gate", "mlp.gate_proj"},       {"ffn_up", "mlp.up_proj"},
    {"ffn_down", "mlp.down_proj"},       {0},
};

static const nw_tensor_names llama_names = {
    .prefix = "model.",
    .embedding = "embed_tokens",
    .final_norm = "norm",
    .blocks = "layers",
    .modules = llama_modules,
};

static const nw_module gpt2_modules[] = {
    {"attn_norm", "ln_1"},
    {"attn_qkv", "attn.c_attn"},
    {"attn_output", "attn.c_proj"},
    {"ffn_norm", "ln_2"},
    {"ffn_up", "mlp.c_fc"},
    {"ffn_down", "mlp.c_proj"},
    {0},
};

static const nw_tensor_names gpt2_names = {
    .prefix = "transformer.",
    .embedding = "wte",
    .positions = "wpe",
    .final_norm = "ln_f",
    .blocks = "h",
    .modules = gpt2_modules,
    .transposed = true,
};

static const nw_sublayer_kind *const attention_and_mlp[] = {&nw_attention_sublayer, &nw_mlp_sublayer, NULL};

static const nw_spelling gpt2_spellings[] = {
    {"hidden_size", "n_embd", true},
    {"num_hidden_layers", "n_layer", true},
    {"num_attention_heads", "n_head", true},
    {"max_position_embeddings", "n_positions", true},
    {"intermediate_size", "n_inner", false},
    {"hidden_act", "activation_function", false},
    {"rms_norm_eps", "layer_norm_epsilon", false},
    {0},
};

#define JSON(...) #__VA_ARGS__

/* clang-format off */
#define LLAMA_DEFAULTS JSON("hidden_size": 4096, "num_hidden_layers": 32, "num_attention_heads": 32, \
                            "hidden_act": "silu", "rms_norm_eps": 1e-6,)
#define LLAMA_FIXED JSON("scale_attn_weights": true, "scale_attn_by_inverse_layer_idx": false,)
#define QWEN_DEFAULTS LLAMA_DEFAULTS JSON("vocab_size": 151936, "intermediate_size": 22016, \
                                          "num_key_value_heads": 32, "max_position_embeddings": 32768, \
                                          "sliding_window": 4096, "max_window_layers": 28)

const nw_family nw_families[] = {
    {
        .model_type = "llama",
        .class_name = "LlamaForCausalLM",
        .gguf_architecture = "llama",
        .names = &llama_names,
        .sublayers = attention_and_mlp,
        .defaults = "{" LLAMA_DEFAULTS JSON("vocab_size": 32000, "intermediate_size": 11008,
                                            "max_position_embeddings": 2048) "}",
        .fixed = "{" LLAMA_FIXED JSON("use_sliding_window": false, "layer_types": null) "}",
    },
    {
        .model_type = "mistral",
        .class_name = "MistralForCausalLM",
        .gguf_architecture = "llama",
        .names = &llama_names,
        .sublayers = attention_and_mlp,
        .defaults = "{" LLAMA_DEFAULTS JSON("vocab_size": 32000, "intermediate_size": 14336,
                                            "num_key_value_heads": 8, "max_position_embeddings": 131072,
                                            "sliding_window": 4096) "}",
        .fixed = "{" LLAMA_FIXED JSON("attention_bias": false, "mlp_bias": false, "use_sliding_window": true,
                                      "max_window_layers": 0) "}",
    },
    {
        .model_type = "qwen2",
        .class_name = "Qwen2ForCausalLM",
        .gguf_architecture = "qwen2",
        .names = &llama_names,
        .sublayers = attention_and_mlp,
        .always_biased = (const char *const[]){"attn_q", "attn_k", "attn_v", NULL},
        .defaults = "{" QWEN_DEFAULTS "}",
        .fixed = "{" LLAMA_FIXED JSON("attention_bias": false, "mlp_bias": false) "}",
    },
    {
        .model_type = "qwen3",
        .class_name = "Qwen3ForCausalLM",
        .gguf_architecture = "qwen3",
        .names = &llama_names,
        .sublayers = attention_and_mlp,
        .head_norms = true,
        .defaults = "{" QWEN_DEFAULTS JSON(, "head_dim": 128) "}",
        .fixed = "{" LLAMA_FIXED JSON("mlp_bias": false) "}",
    },
    {
        .model_type = "gpt2",
        .class_name = "GPT2LMHeadModel",
        .gguf_architecture = "gpt2",
        .names = &gpt2_names,
        .sublayers = attention_and_mlp,
        .norm = NW_LAYER_NORM,
        .always_biased = (const char *const[]){"attn_qkv", "attn_output", "ffn_up", "ffn_down", NULL},
        .spellings = gpt2_spellings,
        .defaults = JSON({"vocab_size": 50257, "n_positions": 1024, "n_embd": 768, "n_layer": 12, "n_head": 12,
                          "n_inner": null, "activation_function": "gelu_new", "layer_norm_epsilon": 1e-5,
                          "scale_attn_weights": true, "tie_word_embeddings": true}),
        .fixed = JSON({"num_key_value_heads": null, "head_dim": null, "use_sliding_window": false,
                       "layer_types": null, "attention_bias": false, "mlp_bias": false}),
    },
};
/* clang-format on */

const size_t nw_family_count = NW_COUNT(nw_families);

const char *nw_family_module(const nw_family *family, const char *kind)
{
    for (const nw_module *module = family->names->modules; module->kind; module++)
        if (strcmp(module->kind, kind) == 0)
            return module->module;
    return NULL;
}

const char *nw_model_type(const nw_config *config)
{
    return nw_family_of(config)->model_type;
}

const char *nw_gguf_architecture(const nw_config *config)
{
    return nw_family_of(config)->gguf_architecture;
}
