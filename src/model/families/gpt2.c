/* GPT-2. */
#include "model/families/families.h"

/* clang-format off */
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

const nw_family nw_gpt2_families[] = {
    {
        .model_type = "gpt2",
        .class_name = "GPT2LMHeadModel",
        .gguf_architecture = "gpt2",
        .names = &gpt2_names,
        .sublayers = nw_attention_and_mlp,
        .traits = {.norm = NW_LAYER_NORM, .learned_positions = true, .fused_qkv = true, .ungated = true},
        .always_biased = (const char *const[]){"attn_qkv", "attn_output", "ffn_up", "ffn_down", NULL},
        .spellings = gpt2_spellings,
        .defaults = JSON({"vocab_size": 50257, "n_positions": 1024, "n_embd": 768, "n_layer": 12, "n_head": 12,
                          "n_inner": null, "activation_function": "gelu_new", "layer_norm_epsilon": 1e-5,
                          "scale_attn_weights": true, "tie_word_embeddings": true}),
        .fixed = JSON({"num_key_value_heads": null, "head_dim": null, "use_sliding_window": false,
                       "layer_types": null, "attention_bias": false, "mlp_bias": false}),
    },
    {0},
};
/* clang-format on */
