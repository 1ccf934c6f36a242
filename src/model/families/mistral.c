/* Mistral and Mixtral. */
#include "model/families/families.h"

/* clang-format off */
static const nw_tensor_names mixtral_names = LLAMA_NAMES(
    LLAMA_ATTENTION_MODULES, {"ffn_gate_inp", "block_sparse_moe.gate"},
    {"ffn_gate_exps", "block_sparse_moe.experts.#.w1"}, {"ffn_up_exps", "block_sparse_moe.experts.#.w3"},
    {"ffn_down_exps", "block_sparse_moe.experts.#.w2"});

const nw_family nw_mistral_families[] = {
    {
        .model_type = "mistral",
        .class_name = "MistralForCausalLM",
        .gguf_architecture = "llama",
        .names = &nw_llama_names,
        .sublayers = nw_attention_and_mlp,
        .defaults = "{" LLAMA_DEFAULTS JSON("vocab_size": 32000, "intermediate_size": 14336,
                                            "num_key_value_heads": 8, "max_position_embeddings": 131072,
                                            "sliding_window": 4096) "}",
        .fixed = "{" LLAMA_FIXED JSON("attention_bias": false, "mlp_bias": false, "use_sliding_window": true,
                                      "max_window_layers": 0) "}",
    },
    {
        .model_type = "mixtral",
        .class_name = "MixtralForCausalLM",
        .gguf_architecture = "llama",
        .names = &mixtral_names,
        .sublayers = nw_attention_and_experts,
        .traits = {.has_experts = true},
        .spellings = nw_num_experts_spellings,
        .defaults = JSON({"vocab_size": 32000, "hidden_size": 4096, "intermediate_size": 14336,
                          "num_hidden_layers": 32, "num_attention_heads": 32, "num_key_value_heads": 8,
                          "hidden_act": "silu", "max_position_embeddings": 131072, "rms_norm_eps": 1e-5,
                          "rope_theta": 1e6, "num_experts": 8, "num_experts_per_tok": 2}),
        .fixed = "{" LLAMA_FIXED ALL_EXPERTS_FIXED JSON("attention_bias": false, "use_sliding_window": true,
                                                        "max_window_layers": 0, "layer_types": null) "}",
    },
    {0},
};
/* clang-format on */
