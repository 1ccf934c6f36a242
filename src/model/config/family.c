#include "model/config/family.h"

#include "base/numbers.h"
#include "model/sublayers/sublayer.h"

/* clang-format off */
#define LLAMA_ATTENTION_MODULES                                                                              \
    {"attn_norm", "input_layernorm"}, {"attn_q", "self_attn.q_proj"}, {"attn_k", "self_attn.k_proj"},        \
    {"attn_v", "self_attn.v_proj"}, {"attn_q_norm", "self_attn.q_norm"}, {"attn_k_norm", "self_attn.k_norm"}, \
    {"attn_output", "self_attn.o_proj"}, {"ffn_norm", "post_attention_layernorm"}
#define MLP_MODULES(suffix, path)                                                                            \
    {"ffn_gate" suffix, path ".gate_proj"}, {"ffn_up" suffix, path ".up_proj"}, {"ffn_down" suffix, path ".down_proj"}
#define LLAMA_NAMES(...)                                                                                     \
    {.prefix = "model.", .embedding = "embed_tokens", .final_norm = "norm", .blocks = "layers",              \
     .modules = (const nw_module[]){__VA_ARGS__, {0}}}

static const nw_tensor_names llama_names = LLAMA_NAMES(LLAMA_ATTENTION_MODULES, MLP_MODULES("", "mlp"));

static const nw_tensor_names mixtral_names = LLAMA_NAMES(
    LLAMA_ATTENTION_MODULES, {"ffn_gate_inp", "block_sparse_moe.gate"},
    {"ffn_gate_exps", "block_sparse_moe.experts.#.w1"}, {"ffn_up_exps", "block_sparse_moe.experts.#.w3"},
    {"ffn_down_exps", "block_sparse_moe.experts.#.w2"});

static const nw_tensor_names qwen_moe_names = LLAMA_NAMES(
    LLAMA_ATTENTION_MODULES, MLP_MODULES("", "mlp"), {"ffn_gate_inp", "mlp.gate"},
    MLP_MODULES("_exps", "mlp.experts.#"), MLP_MODULES("_shexp", "mlp.shared_expert"),
    {"ffn_gate_inp_shexp", "mlp.shared_expert_gate"});

/* Its folders stack the experts; these are the names that a source shows them under. */
static const nw_tensor_names granite_moe_names = LLAMA_NAMES(
    LLAMA_ATTENTION_MODULES, {"ffn_gate_inp", "block_sparse_moe.router.layer"},
    MLP_MODULES("_exps", "block_sparse_moe.experts.#"));

static const nw_tensor_names deepseek_names = LLAMA_NAMES(
    LLAMA_ATTENTION_MODULES, {"attn_q_a", "self_attn.q_a_proj"}, {"attn_q_a_norm", "self_attn.q_a_layernorm"},
    {"attn_q_b", "self_attn.q_b_proj"}, {"attn_kv_a_mqa", "self_attn.kv_a_proj_with_mqa"},
    {"attn_kv_a_norm", "self_attn.kv_a_layernorm"}, {"attn_kv_b", "self_attn.kv_b_proj"},
    MLP_MODULES("", "mlp"), {"ffn_gate_inp", "mlp.gate"},
    {"exp_probs_b", "=mlp.gate.e_score_correction_bias"}, MLP_MODULES("_exps", "mlp.experts.#"),
    MLP_MODULES("_shexp", "mlp.shared_experts"));

static const nw_tensor_names phi_names = LLAMA_NAMES(
    {"attn_norm", "input_layernorm"}, {"attn_qkv", "self_attn.qkv_proj"}, {"attn_output", "self_attn.o_proj"},
    {"ffn_norm", "post_attention_layernorm"}, {"ffn_up", "mlp.gate_up_proj"}, {"ffn_down", "mlp.down_proj"});

/* The first name of a kind counts. */
static const nw_module gemma_modules[] = {
    {"ffn_norm", "pre_feedforward_layernorm"}, {"post_attention_norm", "post_attention_layernorm"},
    {"post_ffw_norm", "post_feedforward_layernorm"}, LLAMA_ATTENTION_MODULES, MLP_MODULES("", "mlp"), {0}};

static const nw_tensor_names gemma_names = {
    .prefix = "model.", .embedding = "embed_tokens", .final_norm = "norm", .blocks = "layers",
    .other_prefixes = (const char *const[]){"language_model.model.", "model.language_model.",
                                            "model.language_model.model.", "language_model.", NULL},
    .modules = gemma_modules};
/* clang-format on */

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

static const nw_sublayer_kind *const attention_and_experts[] = {&nw_attention_sublayer, &nw_mlp_sublayer,
                                                                &nw_experts_sublayer, NULL};

static const nw_sublayer_kind *const latent_attention_and_experts[] = {
    &nw_latent_attention_sublayer, &nw_mlp_sublayer, &nw_experts_sublayer, NULL};

static const nw_spelling gemma_spellings[] = {{"hidden_act", "hidden_activation", false}, {0}};
static const nw_spelling qwen_moe_spellings[] = {{"num_local_experts", "num_experts", true}, {0}};
static const nw_spelling deepseek_spellings[] = {{"num_local_experts", "n_routed_experts", true}, {0}};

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
#define SOFTMAX_FIXED JSON("scoring_func": "softmax", "n_group": 1, "topk_group": 1, "routed_scaling_factor": 1, \
                           "n_shared_experts": 0, "first_k_dense_replace": 0, "mlp_bias": false,)
#define ALL_EXPERTS_FIXED SOFTMAX_FIXED JSON("norm_topk_prob": true, "moe_intermediate_size": null, \
                                             "shared_expert_intermediate_size": 0, "decoder_sparse_step": 1, \
                                             "mlp_only_layers": null,)
#define QWEN_MOE_DEFAULTS JSON("vocab_size": 151936, "hidden_size": 2048, "num_hidden_layers": 24, \
                               "hidden_act": "silu", "rms_norm_eps": 1e-6, "max_position_embeddings": 32768, \
                               "sliding_window": 4096,)
#define GEMMA_DEFAULTS JSON("hidden_size": 2304, "intermediate_size": 9216, "num_hidden_layers": 26, \
                            "num_attention_heads": 8, "num_key_value_heads": 4, "head_dim": 256, \
                            "hidden_activation": "gelu_pytorch_tanh", "rms_norm_eps": 1e-6, \
                            "tie_word_embeddings": true, "query_pre_attn_scalar": 256, "sliding_window": 4096,)
#define GEMMA_FIXED LLAMA_FIXED JSON("mlp_bias": false, "use_sliding_window": true, "max_window_layers": 0,)
#define GEMMA3_ROW \
    .gguf_architecture = "gemma3", .names = &gemma_names, .sublayers = attention_and_mlp, .head_norms = true, \
    .is_gemma = true, .has_rope_by_layer_type = true, .spellings = gemma_spellings, \
    .defaults = "{" GEMMA_DEFAULTS JSON("vocab_size": 262208, "max_position_embeddings": 131072, \
                                        "sliding_window_pattern": 6) "}"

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
    {
        .model_type = "mixtral",
        .class_name = "MixtralForCausalLM",
        .gguf_architecture = "llama",
        .names = &mixtral_names,
        .sublayers = attention_and_experts,
        .spellings = qwen_moe_spellings,
        .defaults = JSON({"vocab_size": 32000, "hidden_size": 4096, "intermediate_size": 14336,
                          "num_hidden_layers": 32, "num_attention_heads": 32, "num_key_value_heads": 8,
                          "hidden_act": "silu", "max_position_embeddings": 131072, "rms_norm_eps": 1e-5,
                          "rope_theta": 1e6, "num_experts": 8, "num_experts_per_tok": 2}),
        .fixed = "{" LLAMA_FIXED ALL_EXPERTS_FIXED JSON("attention_bias": false, "use_sliding_window": true,
                                                        "max_window_layers": 0, "layer_types": null) "}",
    },
    {
        .model_type = "qwen2_moe",
        .class_name = "Qwen2MoeForCausalLM",
        .gguf_architecture = "qwen2moe",
        .windows_alternate = true,
        .usual_bias_key = "qkv_bias",
        .names = &qwen_moe_names,
        .sublayers = attention_and_experts,
        .always_biased = (const char *const[]){"attn_q", "attn_k", "attn_v", NULL},
        .spellings = qwen_moe_spellings,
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
        .sublayers = attention_and_experts,
        .head_norms = true,
        .spellings = qwen_moe_spellings,
        .defaults = "{" QWEN_MOE_DEFAULTS JSON("intermediate_size": 6144, "num_attention_heads": 32,
                                               "num_key_value_heads": 4, "moe_intermediate_size": 768,
                                               "num_experts": 128, "num_experts_per_tok": 8) "}",
        .fixed = "{" LLAMA_FIXED SOFTMAX_FIXED JSON("shared_expert_intermediate_size": 0, "max_window_layers": 0,
                                                    "layer_types": null) "}",
    },
    {
        .model_type = "granitemoe",
        .class_name = "GraniteMoeForCausalLM",
        .gguf_architecture = "granitemoe",
        .names = &granite_moe_names,
        .has_multipliers = true,
        .sublayers = attention_and_experts,
        .defaults = "{" LLAMA_DEFAULTS JSON("vocab_size": 32000, "intermediate_size": 11008,
                                            "max_position_embeddings": 2048, "num_local_experts": 8,
                                            "num_experts_per_tok": 2) "}",
        .fixed = "{" LLAMA_FIXED ALL_EXPERTS_FIXED JSON("use_sliding_window": false, "layer_types": null) "}",
    },
    {
        .model_type = "deepseek_v3",
        .class_name = "DeepseekV3ForCausalLM",
        .gguf_architecture = "deepseek2",
        .names = &deepseek_names,
        .sublayers = latent_attention_and_experts,
        .spellings = deepseek_spellings,
        .defaults = JSON({"vocab_size": 129280, "hidden_size": 7168, "intermediate_size": 18432,
                          "num_hidden_layers": 61, "num_attention_heads": 128, "hidden_act": "silu",
                          "max_position_embeddings": 4096, "rms_norm_eps": 1e-6, "moe_intermediate_size": 2048,
                          "n_routed_experts": 256, "n_shared_experts": 1, "num_experts_per_tok": 8, "n_group": 8,
                          "topk_group": 4, "routed_scaling_factor": 2.5, "first_k_dense_replace": 3,
                          "norm_topk_prob": true, "q_lora_rank": 1536, "kv_lora_rank": 512, "qk_rope_head_dim": 64,
                          "qk_nope_head_dim": 128, "v_head_dim": 128, "rope_interleave": true}),
        .fixed = "{" LLAMA_FIXED JSON("scoring_func": "sigmoid", "decoder_sparse_step": 1, "mlp_only_layers": null,
                                      "shared_expert_intermediate_size": null, "mlp_bias": false,
                                      "use_sliding_window": false, "layer_types": null,
                                      "num_key_value_heads": null) "}",
    },
    {
        .model_type = "granite",
        .class_name = "GraniteForCausalLM",
        .gguf_architecture = "granite",
        .names = &llama_names,
        .sublayers = attention_and_mlp,
        .has_multipliers = true,
        .defaults = "{" LLAMA_DEFAULTS JSON("vocab_size": 32000, "intermediate_size": 11008,
                                            "max_position_embeddings": 2048) "}",
        .fixed = "{" LLAMA_FIXED JSON("use_sliding_window": false, "layer_types": null) "}",
    },
    {
        .model_type = "gemma2",
        .class_name = "Gemma2ForCausalLM",
        .gguf_architecture = "gemma2",
        .names = &gemma_names,
        .sublayers = attention_and_mlp,
        .is_gemma = true,
        .spellings = gemma_spellings,
        .defaults = "{" GEMMA_DEFAULTS JSON("vocab_size": 256000, "max_position_embeddings": 8192,
                                            "attn_logit_softcapping": 50, "final_logit_softcapping": 30) "}",
        .fixed = "{" GEMMA_FIXED JSON("sliding_window_pattern": 2) "}",
    },
    /* In transformers, Gemma 3 never caps its attention, nor does the multimodal class cap its logits. */
    {
        .model_type = "gemma3_text",
        .class_name = "Gemma3ForCausalLM",
        GEMMA3_ROW,
        .fixed = "{" GEMMA_FIXED JSON("attn_logit_softcapping": null) "}",
    },
    {
        .model_type = "gemma3",
        .class_name = "Gemma3ForConditionalGeneration",
        GEMMA3_ROW,
        .is_multimodal = true,
        .fixed = "{" GEMMA_FIXED JSON("attn_logit_softcapping": null, "final_logit_softcapping": null) "}",
    },
    {
        .model_type = "phi3",
        .class_name = "Phi3ForCausalLM",
        .gguf_architecture = "phi3",
        .names = &phi_names,
        .sublayers = attention_and_mlp,
        .fused_gate = true,
        .has_phi_rope = true,
        .defaults = JSON({"vocab_size": 32064, "hidden_size": 3072, "intermediate_size": 8192,
                          "num_hidden_layers": 32, "num_attention_heads": 32, "hidden_act": "silu",
                          "max_position_embeddings": 4096, "original_max_position_embeddings": 4096,
                          "rms_norm_eps": 1e-5}),
        .fixed = "{" LLAMA_FIXED JSON("attention_bias": false, "mlp_bias": false, "use_sliding_window": true,
                                      "max_window_layers": 0, "layer_types": null) "}",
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
