/* Granite 3 and 4: dense, with experts, and with Mamba-2. */
#include "model/families/families.h"

/* Without experts, the shared MLP is the block's only one. */
static void read_granite4(nw_keys *keys, nw_config *config)
{
    static const char *const types[] = {"mamba", "attention", "linear_attention", "full_attention", NULL};
    static const char *const positions[] = {"nope", "rope"};
    const bool rotates =
        nw_keys_choose(keys, "position_embedding_type", nw_key_text(keys, "position_embedding_type", "nope"),
                       positions, 2, sizeof *positions);
    const bool is_listed = nw_key_per_block(keys, "layer_types", config);
    bool has_mamba = false;
    for (int64_t block = 0; block < config->blocks; block++) {
        const bool is_mamba =
            !is_listed || nw_keys_choose_for_block(keys, "layer_types", block, types) % 2 == 0;
        config->of_block[block] =
            (nw_block_traits){.is_recurrent = is_mamba, .lacks_attention = is_mamba, .skips_rope = !rotates};
        has_mamba |= is_mamba;
    }
    if (!config->mixture.routed)
        config->intermediate = nw_key_width(keys, "shared_intermediate_size", NW_MAX_WIDTH);
    if (!has_mamba)
        return;
    const int64_t width = nw_key_width(keys, "mamba_expand", 64) * config->hidden,
                  heads = nw_key_width(keys, "mamba_n_heads", NW_MAX_HEADS);
    if (width % heads || width / heads > NW_MAX_HEAD_DIM)
        nw_keys_refuse(keys,
                       "mamba_n_heads must divide mamba_expand times hidden_size into heads of at most %d",
                       NW_MAX_HEAD_DIM);
    nw_read_mamba(keys, config, width / heads, config->activation);
}

/* clang-format off */
/* Its folders stack the experts; these are the names that a source shows them under. */
#define GRANITE_MOE_MODULES LLAMA_ATTENTION_MODULES, {"ffn_gate_inp", "block_sparse_moe.router.layer"}, \
    MLP_MODULES("_exps", "block_sparse_moe.experts.#")
/* The folders have gate and up in one matrix, which a source shows in two. */
#define SHARED_MLP_MODULES(suffix) {"ffn_gate" suffix, "shared_mlp.gate_proj"}, {"ffn_up" suffix, "shared_mlp.up_proj"}, \
    {"ffn_down" suffix, "shared_mlp.output_linear"}

static const nw_tensor_names granite_moe_names = LLAMA_NAMES(GRANITE_MOE_MODULES);
static const nw_tensor_names granite4_names = LLAMA_NAMES(
    GRANITE_MOE_MODULES, SHARED_MLP_MODULES(""), SHARED_MLP_MODULES("_shexp"), MAMBA_MODULES("mamba"));

const nw_family nw_granite_families[] = {
    {
        .model_type = "granite",
        .class_name = "GraniteForCausalLM",
        .gguf_architecture = "granite",
        .names = &nw_llama_names,
        .sublayers = nw_attention_and_mlp,
        .traits = {.reads_multipliers = true},
        .defaults = "{" LLAMA_DEFAULTS JSON("vocab_size": 32000, "intermediate_size": 11008,
                                            "max_position_embeddings": 2048) "}",
        .fixed = "{" LLAMA_FIXED JSON("use_sliding_window": false, "layer_types": null) "}",
    },
    {
        .model_type = "granitemoe",
        .class_name = "GraniteMoeForCausalLM",
        .gguf_architecture = "granitemoe",
        .names = &granite_moe_names,
        .sublayers = nw_attention_and_experts,
        .traits = {.reads_multipliers = true, .has_experts = true},
        .defaults = "{" LLAMA_DEFAULTS JSON("vocab_size": 32000, "intermediate_size": 11008,
                                            "max_position_embeddings": 2048, "num_local_experts": 8,
                                            "num_experts_per_tok": 2) "}",
        .fixed = "{" LLAMA_FIXED ALL_EXPERTS_FIXED JSON("use_sliding_window": false, "layer_types": null) "}",
    },
    {
        .model_type = "granitemoehybrid",
        .class_name = "GraniteMoeHybridForCausalLM",
        .gguf_architecture = "granitehybrid",
        .names = &granite4_names,
        .sublayers = nw_hybrid_sublayers,
        .traits = {.reads_multipliers = true, .has_experts = true, .may_lack_experts = true,
                   .has_own_layer_types = true},
        .spellings = (const nw_spelling[]){{"shared_expert_intermediate_size", "shared_intermediate_size", false},
                                           {"layer_types", "layers_block_type", true},
                                           {"mamba_dt_limit", "time_step_limit", false}, {0}},
        .defaults = "{" LLAMA_DEFAULTS JSON("vocab_size": 32000, "intermediate_size": 11008,
                                            "max_position_embeddings": 2048, "num_local_experts": 8,
                                            "num_experts_per_tok": 2, "shared_intermediate_size": 1024,
                                            "mamba_n_heads": 128, "mamba_n_groups": 1, "mamba_d_state": 256,
                                            "mamba_d_conv": 4, "mamba_expand": 2, "mamba_conv_bias": true) "}",
        .fixed = "{" LLAMA_FIXED SOFTMAX_FIXED JSON("norm_topk_prob": true) "}",
        .required = JSON({"normalization_function": "rmsnorm", "mlp_bias": false}),
        .harmless = " num_experts_per_tok mamba_d_conv mamba_conv_bias mamba_proj_bias time_step_limit ",
        .read_own_keys = read_granite4,
    },
    {0},
};
/* clang-format on */
