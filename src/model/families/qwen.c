/* Qwen, dense and with experts. */
#include "model/families/families.h"

/* clang-format off */
static const nw_tensor_names qwen_moe_names = LLAMA_NAMES(LLAMA_ATTENTION_MODULES, QWEN_MOE_MODULES);

#define QWEN_DEFAULTS LLAMA_DEFAULTS JSON("vocab_size": 151936, "intermediate_size": 22016, \
                                          "num_key_value_heads": 32, "max_position_embeddings": 32768, \
                                          "sliding_window": 4096, "max_window_layers": 28)
#define QWEN_MOE_DEFAULTS JSON("vocab_size": 151936, "hidden_size": 2048, "num_hidden_layers": 24, \
                               "hidden_act": "silu", "rms_norm_eps": 1e-6, "max_position_embeddings": 32768, \
                               "sliding_window": 4096,)

const nw_family nw_qwen_families[] = {
    {
        .model_type = "qwen2",
        .class_name = "Qwen2ForCausalLM",
        .gguf_architecture = "qwen2",
        .names = &nw_llama_names,
        .sublayers = nw_attention_and_mlp,
        .always_biased = (const char *const[]){"attn_q", "attn_k", "attn_v", NULL},
        .defaults = "{" QWEN_DEFAULTS "}",
        .fixed = "{" LLAMA_FIXED JSON("attention_bias": false, "mlp_bias": false) "}",
    },
    {
        .model_type = "qwen3",
        .class_name = "Qwen3ForCausalLM",
        .gguf_architecture = "qwen3",
        .names = &nw_llama_names,
        .sublayers = nw_attention_and_mlp,
        .traits = {.head_norms = true},
        .defaults = "{" QWEN_DEFAULTS JSON(, "head_dim": 128) "}",
        .fixed = "{" LLAMA_FIXED JSON("mlp_bias": false) "}",
    },
    {
        .model_type = "qwen2_moe",
        .class_name = "Qwen2MoeForCausalLM",
        .gguf_architecture = "qwen2moe",
        .usual_bias_key = "qkv_bias",
        .names = &qwen_moe_names,
        .sublayers = nw_attention_and_experts,
        .traits = {.has_experts = true, .gated_shared_expert = true, .window_rule = NW_WINDOWS_ALTERNATE},
        .always_biased = (const char *const[]){"attn_q", "attn_k", "attn_v", NULL},
        .spellings = nw_num_experts_spellings,
        .defaults = "{" QWEN_MOE_DEFAULTS JSON("intermediate_size": 5632, "num_attention_heads": 16,
                                               "num_key_value_heads": 16, "max_window_layers": 28,
                                               "moe_intermediate_size": 1408, "num_experts": 60,
                                               "shared_expert_intermediate_size": 5632,
                                               "num_experts_per_tok": 4, "qkv_bias": true) "}",
        .fixed = "{" LLAMA_FIXED SOFTMAX_FIXED JSON("attention_bias": false) "}",
    },
    {
        .model_type = "qwen3_moe",
        .class_name = "Qwen3MoeForCausalLM",
        .gguf_architecture = "qwen3moe",
        .names = &qwen_moe_names,
        .sublayers = nw_attention_and_experts,
        .traits = {.head_norms = true, .has_experts = true},
        .spellings = nw_num_experts_spellings,
        .defaults = "{" QWEN_MOE_DEFAULTS JSON("intermediate_size": 6144, "num_attention_heads": 32,
                                               "num_key_value_heads": 4, "moe_intermediate_size": 768,
                                               "num_experts": 128, "num_experts_per_tok": 8) "}",
        .fixed = "{" LLAMA_FIXED SOFTMAX_FIXED JSON("shared_expert_intermediate_size": 0, "max_window_layers": 0,
                                                    "layer_types": null) "}",
    },
    {0},
};
/* clang-format on */
