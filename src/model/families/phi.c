/* Phi-3 and Phi-4. */
#include "model/families/families.h"

/* clang-format off */
static const nw_tensor_names phi_names = LLAMA_NAMES(
    {"attn_norm", "input_layernorm"}, {"attn_qkv", "self_attn.qkv_proj"}, {"attn_output", "self_attn.o_proj"},
    {"ffn_norm", "post_attention_layernorm"}, {"ffn_up", "mlp.gate_up_proj"}, {"ffn_down", "mlp.down_proj"});

const nw_family nw_phi_families[] = {
    {
        .model_type = "phi3",
        .class_name = "Phi3ForCausalLM",
        .gguf_architecture = "phi3",
        .names = &phi_names,
        .sublayers = nw_attention_and_mlp,
        .traits = {.fused_qkv = true, .fused_gate = true, .partial_rope = true, .long_rope = true},
        .defaults = JSON({"vocab_size": 32064, "hidden_size": 3072, "intermediate_size": 8192,
                          "num_hidden_layers": 32, "num_attention_heads": 32, "hidden_act": "silu",
                          "max_position_embeddings": 4096, "original_max_position_embeddings": 4096,
                          "rms_norm_eps": 1e-5}),
        .fixed = "{" LLAMA_FIXED JSON("attention_bias": false, "mlp_bias": false, "use_sliding_window": true,
                                      "max_window_layers": 0, "layer_types": null) "}",
    },
    {0},
};
/* clang-format on */
