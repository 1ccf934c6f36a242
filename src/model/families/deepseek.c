/* DeepSeek-V3, and Kimi, which has its arithmetic. */
#include "model/families/families.h"

/* clang-format off */
static const nw_tensor_names deepseek_names = LLAMA_NAMES(DEEPSEEK_MODULES);

const nw_sublayer_kind *const nw_latent_attention_and_experts[] = {
    &nw_latent_attention_sublayer, &nw_mlp_sublayer, &nw_experts_sublayer, NULL};

const nw_spelling nw_n_routed_experts_spellings[] = {{"num_local_experts", "n_routed_experts", true}, {0}};

#define DEEPSEEK_V3_ROW \
    .gguf_architecture = "deepseek2", \
    .names = &deepseek_names, \
    .sublayers = nw_latent_attention_and_experts, \
    .traits = {.latent_attention = true, .has_experts = true, .biased_choice = true}, \
    .spellings = nw_n_routed_experts_spellings, \
    .defaults = JSON({"vocab_size": 129280, "hidden_size": 7168, "intermediate_size": 18432, \
                      "num_hidden_layers": 61, "num_attention_heads": 128, "hidden_act": "silu", \
                      "max_position_embeddings": 4096, "rms_norm_eps": 1e-6, "moe_intermediate_size": 2048, \
                      "n_routed_experts": 256, "n_shared_experts": 1, "num_experts_per_tok": 8, "n_group": 8, \
                      "topk_group": 4, "routed_scaling_factor": 2.5, "first_k_dense_replace": 3, \
                      "norm_topk_prob": true, "q_lora_rank": 1536, "kv_lora_rank": 512, "qk_rope_head_dim": 64, \
                      "qk_nope_head_dim": 128, "v_head_dim": 128, "rope_interleave": true}), \
    .fixed = "{" LLAMA_FIXED JSON("scoring_func": "sigmoid", "decoder_sparse_step": 1, "mlp_only_layers": null, \
                                  "shared_expert_intermediate_size": null, "mlp_bias": false, \
                                  "use_sliding_window": false, "layer_types": null, \
                                  "num_key_value_heads": null) "}"

const nw_family nw_deepseek_families[] = {
    {.model_type = "deepseek_v3", .class_name = "DeepseekV3ForCausalLM", DEEPSEEK_V3_ROW},
    {
        .model_type = "kimi_k2",
        .class_name = "DeepseekV3ForCausalLM",
        DEEPSEEK_V3_ROW,
        .required = "{" SIGMOID_REQUIRED JSON("mlp_bias": false) "}",
        .harmless = " ",
    },
    {.model_type = "kimi_k25", .class_name = "KimiK25ForConditionalGeneration", .text_type = "kimi_k2"},
    {0},
};
/* clang-format on */
