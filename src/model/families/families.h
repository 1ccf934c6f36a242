/* What the rows of the families share. Each file here has the families of one line of models, as an array
 * that ends in a zeroed row, and config/family.c lists the arrays. Private to the model folder. */
#pragma once

#include "model/config/keys.h"
#include "model/sublayers/sublayer.h"

extern const nw_family nw_llama_families[], nw_mistral_families[], nw_qwen_families[], nw_gpt2_families[],
    nw_granite_families[], nw_deepseek_families[], nw_gemma_families[], nw_phi_families[],
    nw_gemma4_families[], nw_qwen_hybrid_families[], nw_gpt_oss_families[], nw_glm_families[],
    nw_nemotron_families[], nw_minimax_families[], nw_deepseek_v4_families[];

extern const nw_tensor_names nw_llama_names;
extern const nw_spelling nw_num_experts_spellings[], nw_n_routed_experts_spellings[];
extern const nw_sublayer_kind *const nw_attention_and_mlp[],
    *const nw_attention_and_experts[], *const nw_latent_attention_and_experts[], *const nw_hybrid_sublayers[];

/* Sets config->recurrence. */
void nw_read_mamba(nw_keys *keys, nw_config *config, int64_t head_dim, nw_activation activation);

#define JSON(...) #__VA_ARGS__

/* clang-format off */
#define LLAMA_ATTENTION_MODULES                                                                              \
    {"attn_norm", "input_layernorm"}, {"attn_q", "self_attn.q_proj"}, {"attn_k", "self_attn.k_proj"},        \
    {"attn_v", "self_attn.v_proj"}, {"attn_q_norm", "self_attn.q_norm"}, {"attn_k_norm", "self_attn.k_norm"}, \
    {"attn_output", "self_attn.o_proj"}, {"ffn_norm", "post_attention_layernorm"}
#define MLP_MODULES(suffix, path)                                                                            \
    {"ffn_gate" suffix, path ".gate_proj"}, {"ffn_up" suffix, path ".up_proj"}, {"ffn_down" suffix, path ".down_proj"}
#define NUMBERED_MLP_MODULES(suffix, path) \
    {"ffn_gate" suffix, path ".w1"}, {"ffn_up" suffix, path ".w3"}, {"ffn_down" suffix, path ".w2"}
#define MIXTRAL_MODULES \
    LLAMA_ATTENTION_MODULES, {"ffn_gate_inp", "block_sparse_moe.gate"}, \
    NUMBERED_MLP_MODULES("_exps", "block_sparse_moe.experts.#")
#define QWEN_MOE_MODULES \
    MLP_MODULES("", "mlp"), {"ffn_gate_inp", "mlp.gate"}, MLP_MODULES("_exps", "mlp.experts.#"), \
    MLP_MODULES("_shexp", "mlp.shared_expert"), {"ffn_gate_inp_shexp", "mlp.shared_expert_gate"}
#define GEMMA_MODULES \
    {"ffn_norm", "pre_feedforward_layernorm"}, {"post_attention_norm", "post_attention_layernorm"}, \
    {"post_ffw_norm", "post_feedforward_layernorm"}, LLAMA_ATTENTION_MODULES, MLP_MODULES("", "mlp")
#define DEEPSEEK_MODULES \
    LLAMA_ATTENTION_MODULES, {"attn_q_a", "self_attn.q_a_proj"}, {"attn_q_a_norm", "self_attn.q_a_layernorm"}, \
    {"attn_q_b", "self_attn.q_b_proj"}, {"attn_kv_a_mqa", "self_attn.kv_a_proj_with_mqa"}, \
    {"attn_kv_a_norm", "self_attn.kv_a_layernorm"}, {"attn_kv_b", "self_attn.kv_b_proj"}, MLP_MODULES("", "mlp"), \
    {"ffn_gate_inp", "mlp.gate"}, {"exp_probs_b", "=mlp.gate.e_score_correction_bias"}, \
    MLP_MODULES("_exps", "mlp.experts.#"), MLP_MODULES("_shexp", "mlp.shared_experts")
#define MAMBA_MODULES(path) \
    {"ssm_in", path ".in_proj"}, {"ssm_conv1d", path ".conv1d"}, {"ssm_dt", "=" path ".dt_bias"}, \
    {"ssm_a", "=" path ".A_log"}, {"ssm_d", "=" path ".D"}, {"ssm_norm", path ".norm"}, {"ssm_out", path ".out_proj"}
#define LLAMA_NAMES(...)                                                                                     \
    {.prefix = "model.", .embedding = "embed_tokens", .final_norm = "norm", .blocks = "layers",              \
     .modules = (const nw_module[]){__VA_ARGS__, {0}}}

#define LLAMA_DEFAULTS JSON("hidden_size": 4096, "num_hidden_layers": 32, "num_attention_heads": 32, \
                            "hidden_act": "silu", "rms_norm_eps": 1e-6,)
#define LLAMA_FIXED JSON("scale_attn_weights": true, "scale_attn_by_inverse_layer_idx": false,)
#define SOFTMAX_FIXED JSON("scoring_func": "softmax", "n_group": 1, "topk_group": 1, "routed_scaling_factor": 1, \
                           "n_shared_experts": 0, "first_k_dense_replace": 0, "mlp_bias": false,)
#define SIGMOID_REQUIRED JSON("scoring_func": "sigmoid", "topk_method": "noaux_tc", "moe_layer_freq": 1,)
#define ALL_EXPERTS_FIXED SOFTMAX_FIXED JSON("norm_topk_prob": true, "moe_intermediate_size": null, \
                                             "shared_expert_intermediate_size": 0, "decoder_sparse_step": 1, \
                                             "mlp_only_layers": null,)
/* clang-format on */
