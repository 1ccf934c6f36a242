/* GLM-4 with experts, and GLM-5. */
#include "model/families/families.h"

/* The output has no bias, whatever attention_bias says. */
static void read_glm4(nw_keys *keys, nw_config *config)
{
    config->head_norms = nw_key_flag(keys, "use_qk_norm");
    config->attention_bias = false;
}

static bool reuses_choice(nw_keys *keys, const nw_config *config, int64_t block)
{
    static const char *const types[] = {"full", "shared", NULL};
    const json_t *pattern = nw_key(keys, "index_topk_pattern");
    const int64_t period = nw_key_integer(keys, "index_topk_freq", 1, 0, INT32_MAX),
                  offset = nw_key_integer(keys, "index_skip_topk_offset", 2, 0, INT32_MAX);
    if (nw_key_per_block(keys, "indexer_types", config))
        return nw_keys_choose_for_block(keys, "indexer_types", block, types);
    if (!pattern)
        return nw_max(block - offset + 1, 0) % nw_max(period, 1) != 0;
    if (!json_is_string(pattern))
        return nw_keys_choose_for_block(keys, "index_topk_pattern", block, types);
    if ((int64_t)strspn(json_string_value(pattern), "FS") >= config->blocks)
        return json_string_value(pattern)[block] == 'S';
    nw_keys_refuse(keys, "index_topk_pattern must have an F or an S for each layer");
    return false;
}

static void read_glm5(nw_keys *keys, nw_config *config)
{
    static const char *const mlp_types[] = {"dense", "sparse", NULL};
    static const char *const attention_types[] = {"indexed_attention", "deepseek_sparse_attention",
                                                  "full_attention", NULL};
    config->indexer = (nw_indexer){nw_key_width(keys, "index_n_heads", NW_MAX_HEADS),
                                   nw_key_width(keys, "index_head_dim", NW_MAX_HEAD_DIM),
                                   nw_key_width(keys, "index_topk", NW_MAX_WIDTH), 1};
    if (!config->query_rank)
        nw_keys_refuse(keys, "q_lora_rank must be set, since the indexer reads the queries' latent");
    for (int64_t block = 0; block < config->blocks; block++) {
        nw_block_traits *traits = &config->of_block[block];
        traits->reuses_choice = reuses_choice(keys, config, block);
        traits->has_indexer = !traits->reuses_choice;
        if (traits->reuses_choice && !config->places.choice)
            config->places.choice = nw_add_to_state(config, config->indexer.keeps);
        if (nw_key_per_block(keys, "mlp_layer_types", config))
            config->mixture.in_block[block] =
                nw_keys_choose_for_block(keys, "mlp_layer_types", block, mlp_types);
        if (nw_key_per_block(keys, "layer_types", config))
            (void)nw_keys_choose_for_block(keys, "layer_types", block, attention_types);
    }
    if (config->of_block[0].reuses_choice)
        nw_keys_refuse(keys, "indexer_types must start with a full layer");
}

/* clang-format off */
static const nw_tensor_names glm_names = LLAMA_NAMES(
    DEEPSEEK_MODULES, {"indexer.attn_q_b", "self_attn.indexer.wq_b"}, {"indexer.attn_k", "self_attn.indexer.wk"},
    {"indexer.k_norm", "self_attn.indexer.k_norm"}, {"indexer.proj", "self_attn.indexer.weights_proj"});

#define GLM_DEFAULTS JSON("hidden_act": "silu", "rms_norm_eps": 1e-5, "n_shared_experts": 1, \
                          "num_experts_per_tok": 8, "norm_topk_prob": true,)
#define GLM_FIXED LLAMA_FIXED JSON("scoring_func": "sigmoid",)
#define GLM_REQUIRED SIGMOID_REQUIRED JSON("mlp_bias": false)

const nw_family nw_glm_families[] = {
    {
        .model_type = "glm4_moe",
        .class_name = "Glm4MoeForCausalLM",
        .gguf_architecture = "glm4moe",
        .names = &glm_names,
        .sublayers = nw_attention_and_experts,
        .traits = {.has_experts = true, .biased_choice = true, .partial_rope = true, .has_own_layer_types = true},
        .always_biased = (const char *const[]){"attn_q", "attn_k", "attn_v", NULL},
        .usual_bias_key = "attention_bias",
        .spellings = nw_n_routed_experts_spellings,
        .defaults = "{" GLM_DEFAULTS JSON("vocab_size": 151552, "hidden_size": 4096, "intermediate_size": 10944,
                                          "num_hidden_layers": 46, "num_attention_heads": 96, "num_key_value_heads": 8,
                                          "max_position_embeddings": 131072, "moe_intermediate_size": 1408,
                                          "n_routed_experts": 128, "first_k_dense_replace": 1,
                                          "partial_rotary_factor": 0.5) "}",
        .fixed = "{" GLM_FIXED JSON("mlp_bias": false) "}",
        .required = "{" GLM_REQUIRED "}",
        .harmless = " ",
        .read_own_keys = read_glm4,
    },
    {
        .model_type = "glm_moe_dsa",
        .class_name = "GlmMoeDsaForCausalLM",
        .gguf_architecture = "glm-dsa",
        .names = &glm_names,
        .sublayers = nw_latent_attention_and_experts,
        .traits = {.latent_attention = true, .has_experts = true, .biased_choice = true, .has_own_layer_types = true},
        .spellings = nw_n_routed_experts_spellings,
        .defaults = "{" GLM_DEFAULTS JSON("vocab_size": 154880, "hidden_size": 6144, "intermediate_size": 12288,
                                          "num_hidden_layers": 78, "num_attention_heads": 64,
                                          "max_position_embeddings": 202752, "moe_intermediate_size": 2048,
                                          "n_routed_experts": 256, "first_k_dense_replace": 3,
                                          "routed_scaling_factor": 2.5, "kv_lora_rank": 512, "q_lora_rank": 2048,
                                          "qk_rope_head_dim": 64, "qk_nope_head_dim": 192, "v_head_dim": 256,
                                          "index_topk": 2048, "index_head_dim": 128, "index_n_heads": 32) "}",
        .fixed = "{" GLM_FIXED JSON("rope_interleave": true, "num_key_value_heads": null) "}",
        .required = "{" GLM_REQUIRED JSON(, "rope_interleave": true, "indexer_rope_interleave": true) "}",
        .harmless = " ",
        .read_own_keys = read_glm5,
    },
    {0},
};
/* clang-format on */
