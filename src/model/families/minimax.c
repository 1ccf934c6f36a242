/* MiniMax-M2. */
#include "model/families/families.h"

static void translate(nw_keys *keys, json_t *object)
{
    const json_t *types = nw_key(keys, "attn_type_list");
    for (size_t i = 0; i < json_array_size(types); i++)
        if (json_number_value(json_array_get(types, i)) != 1)
            nw_keys_refuse(keys, "attn_type_list has a layer of linear attention, which is not supported");
    if (nw_key(keys, "rotary_dim") && !nw_key(keys, "partial_rotary_factor"))
        nw_keys_set(keys, object, "partial_rotary_factor",
                    json_real((double)nw_key_width(keys, "rotary_dim", NW_MAX_HEAD_DIM) /
                              (double)nw_key_width(keys, "head_dim", NW_MAX_HEAD_DIM)));
}

/* clang-format off */
static const nw_tensor_names minimax_names = LLAMA_NAMES(
    MIXTRAL_MODULES, {"exp_probs_b", "=block_sparse_moe.e_score_correction_bias"});

const nw_family nw_minimax_families[] = {
    {
        .model_type = "minimax_m2",
        .class_name = "MiniMaxM2ForCausalLM",
        .gguf_architecture = "minimax-m2",
        .names = &minimax_names,
        .sublayers = nw_attention_and_experts,
        .traits = {.has_experts = true, .biased_choice = true, .head_norms = true, .norms_span_heads = true,
                   .partial_rope = true, .has_own_layer_types = true},
        .defaults = JSON({"vocab_size": 200064, "hidden_size": 3072, "intermediate_size": 1536, "num_hidden_layers": 62,
                          "num_attention_heads": 48, "num_key_value_heads": 8, "head_dim": 128, "hidden_act": "silu",
                          "max_position_embeddings": 196608, "rms_norm_eps": 1e-6, "rope_theta": 5e6,
                          "num_local_experts": 256, "num_experts_per_tok": 8}),
        .fixed = "{" LLAMA_FIXED JSON("scoring_func": "sigmoid", "norm_topk_prob": true) "}",
        .required = "{" SIGMOID_REQUIRED JSON("use_qk_norm": true, "qk_norm_type": "per_layer", "norm_topk_prob": true,
                                              "use_routing_bias": true, "shared_intermediate_size": 0,
                                              "attention_bias": false, "mlp_bias": false, "layernorm_mlp_beta": 1,
                                              "layernorm_full_attention_beta": 1) "}",
        .harmless = " mlp_intermediate_size shared_moe_mode layernorm_linear_attention_beta ",
        .translate = translate,
    },
    {0},
};
/* clang-format on */
