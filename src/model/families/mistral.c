/* Mistral, Mixtral and Mistral 3. */
#include "model/families/families.h"

static void read_ministral3(nw_keys *keys, nw_config *config)
{
    nw_keys rope = {.object = nw_rope_settings(keys), .file = keys->file, .status = keys->status};
    config->query_growth = (float)nw_key_number(&rope, "llama_4_scaling_beta", 0, 0, 1e3);
    config->query_period =
        nw_key_integer(&rope, "original_max_position_embeddings", config->context, 1, INT32_MAX);
    keys->status = rope.status;
}

/* clang-format off */
static const nw_tensor_names mixtral_names = LLAMA_NAMES(MIXTRAL_MODULES);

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
    {
        .model_type = "mistral3",
        .class_name = "Mistral3ForConditionalGeneration",
        .text_type = "mistral",
        .defaults = JSON({"tie_word_embeddings": true}),
    },
    {
        .model_type = "ministral3",
        .class_name = "Ministral3ForCausalLM",
        .gguf_architecture = "mistral3",
        .names = &nw_llama_names,
        .sublayers = nw_attention_and_mlp,
        .defaults = JSON({"vocab_size": 131072, "hidden_size": 4096, "intermediate_size": 14336,
                          "num_hidden_layers": 34, "num_attention_heads": 32, "num_key_value_heads": 8, "head_dim": 128,
                          "hidden_act": "silu", "max_position_embeddings": 262144, "rms_norm_eps": 1e-5,
                          "rope_parameters": {"type": "yarn", "rope_theta": 1e6, "factor": 16, "mscale": 1,
                                              "original_max_position_embeddings": 16384, "mscale_all_dim": 1,
                                              "llama_4_scaling_beta": 0.1}}),
        .fixed = "{" LLAMA_FIXED JSON("attention_bias": false, "mlp_bias": false, "use_sliding_window": true,
                                      "max_window_layers": 0) "}",
        .required = JSON({"attention_bias": false, "mlp_bias": false, "layer_types": null}),
        .harmless = " ",
        .read_own_keys = read_ministral3,
    },
    {0},
};
/* clang-format on */
