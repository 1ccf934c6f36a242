/* Gemma 4, with per-layer embeddings or with experts. */
#include "model/families/families.h"

/* transformers saves the heads of the full-attention layers as overrides for each of them. */
static void read_overrides(nw_keys *keys, json_t *object)
{
    const json_t *overrides = nw_key(keys, "per_layer_config");
    const char *layer = NULL;
    json_t *each = NULL, *first = NULL;
    json_object_foreach((json_t *)overrides, layer, each)
    {
        first = first ? first : each;
        const size_t known =
            !!json_object_get(each, "head_dim") + !!json_object_get(each, "num_key_value_heads");
        if (!json_equal(each, first) || known != json_object_size(each))
            nw_keys_refuse(keys,
                           "per_layer_config may only give all layers of full attention one head_dim and "
                           "num_key_value_heads, and layer %.16s differs",
                           layer);
    }
    if (overrides) {
        nw_keys_set(
            keys, object, "global_head_dim",
            json_incref(json_object_get(json_object_get(first, "head_dim") ? first : object, "head_dim")));
        nw_keys_set(
            keys, object, "num_global_key_value_heads",
            json_incref(json_object_get(json_object_get(first, "num_key_value_heads") ? first : object,
                                        "num_key_value_heads")));
    } else if (!nw_key_flag(keys, "attention_k_eq_v")) {
        json_object_del(object, "num_global_key_value_heads");
    }
    json_object_del(object, "per_layer_config");
}

static void translate(nw_keys *keys, json_t *object)
{
    if (strcmp(nw_key_text(keys, "use_bidirectional_attention", "vision"), "vision") != 0)
        nw_keys_refuse(keys,
                       "use_bidirectional_attention is set for text, and only causal attention is supported");
    read_overrides(keys, object);
    if (!nw_key_flag(keys, "enable_moe_block"))
        nw_keys_set(keys, object, "num_experts", json_null());
    nw_keys_set(keys, object, "shared_expert_intermediate_size",
                json_incref(json_object_get(object, "intermediate_size")));
}

/* The last blocks borrow, each from the last block before them that has its kind of window. */
static void read_borrowing(nw_keys *keys, nw_config *config)
{
    const int64_t first =
        config->blocks - nw_key_integer(keys, "num_kv_shared_layers", 0, 0, config->blocks - 1);
    const bool doubles = nw_key_flag(keys, "use_double_wide_mlp");
    for (int64_t block = first; block < config->blocks; block++) {
        const bool slides = config->sliding[block];
        const nw_head_shape heads = nw_heads_of_block(config, block);
        int64_t lender = first - 1;
        while (lender > 0 && config->sliding[lender] != slides)
            lender--;
        if (config->sliding[lender] != slides)
            nw_keys_refuse(keys, "num_kv_shared_layers leaves no earlier layer of the type of layer %lld",
                           (long long)block);
        if (!config->places.lent[slides])
            config->places.lent[slides] = nw_add_to_state(config, 2 * heads.kv_heads * heads.head_dim);
        config->of_block[lender].lends_keys = config->of_block[block].borrows_keys = true;
        config->of_block[block].doubles_mlp = doubles;
    }
}

static void read_own_keys(nw_keys *keys, nw_config *config)
{
    config->sliding[config->blocks - 1] = false; /* as transformers forces it */
    config->sliding_head_dim = config->head_dim;
    config->sliding_kv_heads = config->kv_heads;
    config->head_dim = config->value_dim = nw_key_integer(keys, "global_head_dim", 512, 1, NW_MAX_HEAD_DIM);
    config->kv_heads = nw_key_integer(keys, "num_global_key_value_heads", config->kv_heads, 1, NW_MAX_HEADS);
    if (config->heads % config->kv_heads)
        nw_keys_refuse(keys, "num_attention_heads must be a multiple of num_global_key_value_heads");
    config->keys_are_values = nw_key_flag(keys, "attention_k_eq_v");
    config->norms_values = config->scales_blocks = true;
    config->mixture.has_own_norms = config->mixture.routed > 0;
    read_borrowing(keys, config);
    const int64_t each =
        nw_key_integer(keys, "hidden_size_per_layer_input", 0, 0, NW_MAX_WIDTH / config->blocks);
    if (config->mixture.routed && (each || config->of_block[config->blocks - 1].doubles_mlp))
        nw_keys_refuse(keys, "enable_moe_block is not supported together with hidden_size_per_layer_input or "
                             "use_double_wide_mlp");
    if (!each)
        return;
    config->lookups = (nw_lookups){
        .tables = 1,
        .parts = 1,
        .width = config->blocks * each,
        .per_table = 1,
        .block_width = each,
        .rows = nw_key_integer(keys, "vocab_size_per_layer_input", 262144, config->vocabulary, INT32_MAX)};
    config->places.lookups = nw_add_to_state(config, config->lookups.width);
}

/* clang-format off */
/* Beside experts, the dense MLP is their shared expert. */
static const nw_tensor_names gemma4_names = LLAMA_NAMES(
    GEMMA_MODULES, MLP_MODULES("_exps", "experts.#"), MLP_MODULES("_shexp", "mlp"), {"ffn_gate_inp", "router.proj"},
    {"ffn_router_scale", "=router.scale"}, {"ffn_exps_scale", "=router.per_expert_scale"},
    {"pre_ffw_norm_2", "pre_feedforward_layernorm_2"}, {"post_ffw_norm_1", "post_feedforward_layernorm_1"},
    {"post_ffw_norm_2", "post_feedforward_layernorm_2"}, {"layer_output_scale", "=layer_scalar"},
    {"inp_gate", "per_layer_input_gate"}, {"proj", "per_layer_projection"}, {"post_norm", "post_per_layer_input_norm"},
    {"per_layer_token_embd", "embed_tokens_per_layer"}, {"per_layer_model_proj", "per_layer_model_projection"},
    {"per_layer_proj_norm", "per_layer_projection_norm"});

const nw_family nw_gemma4_families[] = {
    {.model_type = "gemma4", .class_name = "Gemma4ForConditionalGeneration", .text_type = "gemma4_text"},
    {
        .model_type = "gemma4_text",
        .class_name = "Gemma4ForCausalLM",
        .gguf_architecture = "gemma4",
        .names = &gemma4_names,
        .sublayers = (const nw_sublayer_kind *const[]){
            &nw_attention_sublayer, &nw_mlp_sublayer, &nw_block_input_sublayer, &nw_experts_sublayer, NULL},
        .traits = {.post_norms = true, .head_norms = true, .scales_embeddings = true, .reads_soft_caps = true,
                   .partial_rope = true, .rope_by_layer_type = true, .has_experts = true, .may_lack_experts = true,
                   .window_rule = NW_WINDOWS_BUT_EVERY_PERIOD},
        .spellings = (const nw_spelling[]){{"hidden_act", "hidden_activation", false},
                                           {"num_local_experts", "num_experts", false},
                                           {"num_experts_per_tok", "top_k_experts", false}, {0}},
        .defaults = JSON({"vocab_size": 262144, "hidden_size": 2304, "intermediate_size": 9216, "num_hidden_layers": 30,
                          "num_attention_heads": 8, "num_key_value_heads": 4, "head_dim": 256, "sliding_window": 512,
                          "hidden_activation": "gelu_pytorch_tanh", "max_position_embeddings": 131072,
                          "rms_norm_eps": 1e-6, "tie_word_embeddings": true, "hidden_size_per_layer_input": 256,
                          "rope_parameters": {"full_attention": {"rope_type": "proportional",
                                                                 "partial_rotary_factor": 0.25}}}),
        .fixed = "{" SOFTMAX_FIXED JSON("norm_topk_prob": true, "use_sliding_window": true,
                                        "sliding_window_pattern": 6, "scale_attn_weights": false) "}",
        .required = JSON({"attn_logit_softcapping": null, "sliding_window_pattern": 6}),
        .harmless = " vocab_size_per_layer_input top_k_experts moe_intermediate_size expert_intermediate_size"
                    " shared_expert_intermediate_size ",
        .translate = translate,
        .read_own_keys = read_own_keys,
    },
    {0},
};
/* clang-format on */
