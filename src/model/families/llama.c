/* Llama and SmolLM3, and what other families take from them. */
#include "model/families/families.h"

/* Some blocks have no RoPE, and unless layer_types says otherwise, only those may have a sliding window. */
static void read_smollm3(nw_keys *keys, nw_config *config)
{
    const json_t *rotates = nw_key_per_block(keys, "no_rope_layers", config);
    const int64_t period = nw_key_integer(keys, "no_rope_layer_interval", 4, 1, INT32_MAX);
    for (int64_t block = 0; block < config->blocks; block++) {
        const json_t *entry = json_array_get(rotates, (size_t)block);
        if (entry && !json_is_number(entry) && !json_is_boolean(entry))
            nw_keys_refuse(keys, "no_rope_layers must be a list of ones and zeros");
        config->of_block[block].skips_rope =
            entry ? !json_is_true(entry) && json_number_value(entry) == 0 : (block + 1) % period == 0;
        config->sliding[block] &= nw_key(keys, "layer_types") || config->of_block[block].skips_rope;
    }
}

/* clang-format off */
const nw_tensor_names nw_llama_names = LLAMA_NAMES(LLAMA_ATTENTION_MODULES, MLP_MODULES("", "mlp"));

const nw_sublayer_kind *const nw_attention_and_mlp[] = {&nw_attention_sublayer, &nw_mlp_sublayer, NULL};
const nw_sublayer_kind *const nw_attention_and_experts[] = {
    &nw_attention_sublayer, &nw_mlp_sublayer, &nw_experts_sublayer, NULL};
const nw_sublayer_kind *const nw_hybrid_sublayers[] = {
    &nw_recurrent_sublayer, &nw_attention_sublayer, &nw_mlp_sublayer, &nw_experts_sublayer, NULL};

const nw_spelling nw_num_experts_spellings[] = {{"num_local_experts", "num_experts", true}, {0}};

const nw_family nw_llama_families[] = {
    {
        .model_type = "llama",
        .class_name = "LlamaForCausalLM",
        .gguf_architecture = "llama",
        .names = &nw_llama_names,
        .sublayers = nw_attention_and_mlp,
        .defaults = "{" LLAMA_DEFAULTS JSON("vocab_size": 32000, "intermediate_size": 11008,
                                            "max_position_embeddings": 2048) "}",
        .fixed = "{" LLAMA_FIXED JSON("use_sliding_window": false, "layer_types": null) "}",
    },
    {
        .model_type = "smollm3",
        .class_name = "SmolLM3ForCausalLM",
        .gguf_architecture = "smollm3",
        .names = &nw_llama_names,
        .sublayers = nw_attention_and_mlp,
        .defaults = JSON({"vocab_size": 128256, "hidden_size": 2048, "intermediate_size": 11008,
                          "num_hidden_layers": 36, "num_attention_heads": 16, "num_key_value_heads": 4,
                          "hidden_act": "silu", "max_position_embeddings": 32768, "rms_norm_eps": 1e-6,
                          "rope_theta": 2e6, "tie_word_embeddings": true}),
        .fixed = "{" LLAMA_FIXED JSON("max_window_layers": 0) "}",
        .harmless = " sliding_window ",
        .read_own_keys = read_smollm3,
    },
    {0},
};
/* clang-format on */
