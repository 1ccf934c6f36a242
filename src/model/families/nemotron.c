/* Nemotron-H, each of whose blocks is one sublayer: Mamba-2, attention, an MLP or experts. */
#include "base/numbers.h"
#include "model/families/families.h"

enum { MAMBA, ATTENTION, MLP, EXPERTS, BLOCK_TYPES };

static const char letters[] = "M*-E";
static const char *const block_types[] = {"mamba",          "attention", "mlp", "moe", "linear_attention",
                                          "full_attention", NULL};

/* Gives it a list of its layers' types, which also decides their number. */
static void translate(nw_keys *keys, json_t *object)
{
    const char *pattern = nw_key_text(keys, "hybrid_override_pattern", "ME*-");
    if (!nw_key(keys, "layer_types")) {
        json_t *list = json_array();
        if (pattern[strspn(pattern, letters)])
            nw_keys_refuse(keys, "hybrid_override_pattern may have only the letters %s", letters);
        for (; *pattern && keys->status == NW_OK; pattern++)
            json_array_append_new(list, json_string(block_types[strchr(letters, *pattern) - letters]));
        nw_keys_set(keys, object, nw_key_name(keys, "layer_types"), list);
    }
    nw_keys_set(keys, object, "num_hidden_layers",
                json_integer((json_int_t)json_array_size(nw_key(keys, "layer_types"))));
}

static void read_own_keys(nw_keys *keys, nw_config *config)
{
    nw_mixture *mixture = &config->mixture;
    bool has_experts = false;
    for (int64_t block = 0; block < config->blocks; block++) {
        const int type = nw_keys_choose_for_block(keys, "layer_types", block, block_types) % BLOCK_TYPES;
        config->of_block[block] = (nw_block_traits){.is_recurrent = type == MAMBA,
                                                    .lacks_attention = type != ATTENTION,
                                                    .lacks_mlp = type != MLP,
                                                    .skips_rope = true};
        has_experts |= mixture->in_block[block] = type == EXPERTS;
    }
    nw_read_mamba(keys, config, nw_key_width(keys, "mamba_head_dim", NW_MAX_HEAD_DIM),
                  nw_key_activation(keys, "mamba_hidden_act"));
    mixture->is_latent = nw_key(keys, "moe_latent_size") != NULL;
    mixture->routed_ends.width = nw_key_integer(keys, "moe_latent_size", config->hidden, 1, config->hidden);
    if (!has_experts)
        memset(mixture, 0, sizeof *mixture);
    else if (config->mlp_bias || !mixture->routed)
        nw_keys_refuse(keys, "layers of experts need n_routed_experts, and mlp_bias to be false");
}

/* clang-format off */
static const nw_tensor_names nemotron_names = {
    .prefix = "backbone.", .embedding = "embeddings", .final_norm = "norm_f", .blocks = "layers",
    .modules = (const nw_module[]){
        {"attn_norm", "norm"}, {"ffn_norm", "norm"}, {"attn_q", "mixer.q_proj"}, {"attn_k", "mixer.k_proj"},
        {"attn_v", "mixer.v_proj"}, {"attn_output", "mixer.o_proj"}, MAMBA_MODULES("mixer"), MLP_MODULES("", "mixer"),
        {"ffn_gate_inp", "mixer.gate"}, {"exp_probs_b", "=mixer.gate.e_score_correction_bias"},
        MLP_MODULES("_exps", "mixer.experts.#"), MLP_MODULES("_shexp", "mixer.shared_experts"),
        {"ffn_latent_down", "mixer.fc1_latent_proj"}, {"ffn_latent_up", "mixer.fc2_latent_proj"}, {0}}};

const nw_family nw_nemotron_families[] = {
    {
        .model_type = "nemotron_h",
        .class_name = "NemotronHForCausalLM",
        .gguf_architecture = "nemotron_h_moe",
        .names = &nemotron_names,
        .sublayers = nw_hybrid_sublayers,
        .traits = {.ungated = true, .has_experts = true, .may_lack_experts = true, .biased_choice = true,
                   .partial_rope = true, .has_own_layer_types = true},
        .spellings = (const nw_spelling[]){
            {"layer_types", "layers_block_type", true}, {"num_local_experts", "n_routed_experts", true},
            {"hidden_act", "mlp_hidden_act", false}, {"rms_norm_eps", "layer_norm_epsilon", false},
            {"shared_expert_intermediate_size", "moe_shared_expert_intermediate_size", false},
            {"mamba_n_heads", "mamba_num_heads", false}, {"mamba_n_groups", "n_groups", true},
            {"mamba_d_state", "ssm_state_size", false}, {"mamba_d_conv", "conv_kernel", true},
            {"mamba_conv_bias", "use_conv_bias", true}, {"mamba_proj_bias", "use_bias", false},
            {"head_dim", "attention_head_dim", true}, {"mamba_dt_limit", "time_step_limit", true}, {0}},
        .defaults = JSON({"vocab_size": 131072, "hidden_size": 4096, "intermediate_size": 21504, "head_dim": 128,
                          "num_attention_heads": 32, "num_key_value_heads": 8, "max_position_embeddings": 4096,
                          "mlp_hidden_act": "relu2", "layer_norm_epsilon": 1e-5, "ssm_state_size": 128,
                          "mamba_num_heads": 128, "mamba_head_dim": 64, "mamba_hidden_act": "silu", "n_groups": 8,
                          "conv_kernel": 4, "use_conv_bias": true, "n_routed_experts": 8, "num_experts_per_tok": 2,
                          "moe_intermediate_size": 7688, "moe_shared_expert_intermediate_size": 7688,
                          "norm_topk_prob": true}),
        .fixed = "{" LLAMA_FIXED JSON("scoring_func": "sigmoid") "}",
        .required = "{" SIGMOID_REQUIRED JSON("attention_bias": false) "}",
        .harmless = " norm_eps rms_norm_eps rescale_prenorm_residual moe_shared_expert_overlap attention_head_dim"
                    " conv_kernel use_conv_bias time_step_limit ",
        .translate = translate,
        .read_own_keys = read_own_keys,
    },
    {0},
};
/* clang-format on */
