/* gpt-oss. */
#include "model/families/families.h"

/* An expert is down(gate * sigmoid(1.702 gate) * (up + 1)), with both clamped. */
static void read_own_keys(nw_keys *keys, nw_config *config)
{
    config->activation = NW_QUICK_GELU;
    config->gate_limit = (float)nw_key_number(keys, "swiglu_limit", 7, 1e-6, 1e30);
    config->up_offset = 1;
    config->mixture.biased = config->mixture.biased_logits = true;
}

static void translate(nw_keys *keys, json_t *object)
{
    if (!nw_rope_settings(keys))
        nw_keys_set(keys, object, "rope_scaling",
                    json_pack("{ss si sb si}", "rope_type", "yarn", "factor", 32, "truncate", false,
                              "original_max_position_embeddings", 4096));
}

/* clang-format off */
/* Its folders stack the experts, with gate and up interleaved; these are the names that a source shows them under. */
static const nw_tensor_names gpt_oss_names = LLAMA_NAMES(
    LLAMA_ATTENTION_MODULES, {"attn_sinks", "=self_attn.sinks"}, {"ffn_gate_inp", "mlp.router"},
    MLP_MODULES("_exps", "mlp.experts.#"));

const nw_family nw_gpt_oss_families[] = {
    {
        .model_type = "gpt_oss",
        .class_name = "GptOssForCausalLM",
        .gguf_architecture = "gpt-oss",
        .names = &gpt_oss_names,
        .sublayers = nw_attention_and_experts,
        .traits = {.has_experts = true, .has_sinks = true, .window_rule = NW_WINDOWS_BUT_EVERY_PERIOD},
        .spellings = (const nw_spelling[]){{"num_experts", "num_local_experts", true}, {0}},
        .defaults = JSON({"vocab_size": 201088, "hidden_size": 2880, "intermediate_size": 2880, "num_hidden_layers": 36,
                          "num_attention_heads": 64, "num_key_value_heads": 8, "head_dim": 64, "sliding_window": 128,
                          "num_local_experts": 128, "num_experts_per_tok": 4, "hidden_act": "silu",
                          "max_position_embeddings": 131072, "rms_norm_eps": 1e-5, "rope_theta": 150000,
                          "attention_bias": true}),
        .fixed = "{" LLAMA_FIXED ALL_EXPERTS_FIXED JSON("use_sliding_window": true, "sliding_window_pattern": 2) "}",
        .required = JSON({"swiglu_alpha": 1.702, "hidden_act": "silu"}),
        .harmless = " experts_per_token ",
        .translate = translate,
        .read_own_keys = read_own_keys,
    },
    {0},
};
/* clang-format on */
