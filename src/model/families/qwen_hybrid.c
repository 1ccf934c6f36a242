/* Qwen3.5 to 3.8 and Qwen4, dense and with experts: Gated DeltaNet in most blocks, and gated attention in the
 * rest. */
#include "model/families/families.h"

static void read_delta_net(nw_keys *keys, nw_config *config)
{
    static const char *const types[] = {"linear_attention", "full_attention", "indexed_attention", NULL};
    static const char *const gates[] = {"silu", "swish", "sigmoid"};
    nw_recurrence *recurrence = &config->recurrence;
    *recurrence =
        (nw_recurrence){.scan = {nw_key_width(keys, "linear_num_value_heads", NW_MAX_HEADS),
                                 nw_key_width(keys, "linear_num_key_heads", NW_MAX_HEADS),
                                 nw_key_width(keys, "linear_key_head_dim", NW_MAX_HEAD_DIM),
                                 nw_key_width(keys, "linear_value_head_dim", NW_MAX_HEAD_DIM), true},
                        .taps = nw_key_width(keys, "linear_conv_kernel_dim", NW_PANEL),
                        .activation = config->activation,
                        .most_step = INFINITY};
    if (recurrence->scan.heads % recurrence->scan.key_heads)
        nw_keys_refuse(keys, "linear_num_value_heads must be a multiple of linear_num_key_heads");
    const bool is_qwen4 = config->residuals.count > 1;
    const char *gate =
        nw_key_text(keys, "output_gate_type", is_qwen4 ? nw_key_text(keys, "hidden_act", "") : "silu");
    recurrence->gate_activation =
        nw_keys_choose(keys, "output_gate_type", gate, gates, 2 + is_qwen4, sizeof *gates) == 2 ? NW_SIGMOID
                                                                                                : NW_SILU;
    const bool is_listed = nw_key_per_block(keys, "layer_types", config);
    const int64_t period = nw_key_integer(keys, "full_attention_interval", 4, 1, INT32_MAX);
    for (int64_t block = 0; block < config->blocks; block++) {
        nw_block_traits *traits = &config->of_block[block];
        traits->lacks_attention = traits->is_recurrent =
            is_listed ? nw_keys_choose_for_block(keys, "layer_types", block, types) == 0
                      : (block + 1) % period != 0;
        traits->has_indexer = is_qwen4 && !traits->is_recurrent;
    }
}

static void read_ngrams(nw_keys *keys, nw_config *config)
{
    const json_t *listed = nw_key(keys, "ple_layer_ids"), *separator = nw_key(keys, "eos_token_id");
    nw_lookups *lookups = &config->lookups;
    for (size_t i = 0; i < json_array_size(listed); i++) {
        const json_int_t number = json_integer_value(json_array_get(listed, i));
        if (number >= 1 && number <= config->blocks && config->of_block[number - 1].is_recurrent)
            config->of_block[number - 1].ngram_table = 1;
        else
            nw_keys_refuse(keys, "ple_layer_ids must list layers of linear attention, counted from 1");
    }
    for (nw_block_traits *traits = config->of_block; traits < config->of_block + config->blocks; traits++)
        traits->ngram_table = (int16_t)(traits->ngram_table ? ++lookups->tables : 0);
    if (!lookups->tables)
        return;
    lookups->ngram = nw_key_integer(keys, "ngram_size", 3, 2, NW_MAX_NGRAM);
    lookups->per_table = (lookups->ngram - 1) * nw_key_integer(keys, "heads_per_ngram", 8, 1, NW_MAX_LOOKUPS);
    lookups->block_width = nw_key_integer(keys, "ple_embed_dim", config->hidden, 1, NW_MAX_WIDTH);
    lookups->width = lookups->block_width / lookups->per_table;
    lookups->rows = nw_key_integer(keys, "ngram_vocab_size_base", 20000000, 1, INT32_MAX);
    lookups->multiple = nw_key_integer(keys, "make_ngram_vocab_size_divisible_by", 128, 1, NW_MAX_WIDTH);
    lookups->parts = nw_key_integer(keys, "split_ngram_parts", 512, 1, 4096);
    lookups->seed = nw_key_integer(keys, "seed", 1234, 0, INT32_MAX);
    lookups->taps = nw_key_integer(keys, "ple_conv_kernel_size", 4, 1, NW_PANEL / lookups->ngram + 1);
    separator = json_is_array(separator) ? json_array_get(separator, 0) : separator;
    lookups->separator = json_integer_value(separator);
    if (!json_is_integer(separator) || lookups->separator < 0 || lookups->separator >= config->vocabulary)
        nw_keys_refuse(keys, "eos_token_id must be a token of the vocabulary, since n-grams end there");
    if (lookups->block_width % lookups->per_table)
        nw_keys_refuse(keys,
                       "ple_embed_dim must be a multiple of heads_per_ngram times one less than ngram_size");
    if (lookups->tables > NW_MAX_TABLES || lookups->tables * lookups->per_table > NW_MAX_LOOKUPS)
        nw_keys_refuse(keys, "ple_layer_ids may list %d layers, with %d hashes in all", NW_MAX_TABLES,
                       NW_MAX_LOOKUPS);
    config->places.lookups = nw_add_to_state(config, lookups->tables * lookups->block_width);
}

static void read_qwen4(nw_keys *keys, nw_config *config)
{
    config->residuals =
        (nw_residuals){NW_GATED_STREAMS, nw_key_integer(keys, "hc_count", 4, 2, NW_MAX_RESIDUALS),
                       .rank = nw_key_integer(keys, "hc_lowrank", 320, 1, NW_MAX_WIDTH)};
    config->state_width = nw_residual_width(config);
    const int64_t budget = nw_key_integer(keys, "indexer_budget", 2048, 1, NW_MAX_WIDTH),
                  pooling = nw_key_integer(keys, "indexer_compress_ratio", 4, 1, budget);
    config->indexer = (nw_indexer){nw_key_width(keys, "indexer_n_heads", NW_MAX_HEADS),
                                   nw_key_integer(keys, "indexer_head_dim", 256, 1, NW_MAX_HEAD_DIM),
                                   budget / pooling, pooling};
    if (budget % pooling)
        nw_keys_refuse(keys, "indexer_budget must be a multiple of indexer_compress_ratio");
    read_delta_net(keys, config);
    if (config->mixture.routed)
        read_ngrams(keys, config);
}

/* clang-format off */
#define HYBRID_MODULES \
    {"attn_q", "self_attn.q_proj"}, {"attn_k", "self_attn.k_proj"}, {"attn_v", "self_attn.v_proj"}, \
    {"attn_q_norm", "self_attn.q_norm"}, {"attn_k_norm", "self_attn.k_norm"}, {"attn_output", "self_attn.o_proj"}, \
    {"attn_qkv", "linear_attn.in_proj_qkv"}, {"attn_gate", "linear_attn.in_proj_z"}, \
    {"ssm_beta", "linear_attn.in_proj_b"}, {"ssm_alpha", "linear_attn.in_proj_a"}, \
    {"ssm_conv1d", "linear_attn.conv1d"}, {"ssm_dt", "=linear_attn.dt_bias"}, {"ssm_a", "=linear_attn.A_log"}, \
    {"ssm_norm", "linear_attn.norm"}, {"ssm_out", "linear_attn.out_proj"}, QWEN_MOE_MODULES
#define CONNECTION_MODULES(place, path) \
    {"hc_" place "_norm", path ".hc_norm"}, {"hc_" place "_down", path ".input_mix_weight_down"}, \
    {"hc_" place "_up", path ".input_mix_weight_up"}, {"hc_" place "_inject", path ".block_inject_weight"}

static const nw_tensor_names qwen3_5_names = LLAMA_NAMES(
    HYBRID_MODULES, {"attn_norm", "input_layernorm"}, {"ffn_norm", "post_attention_layernorm"});

static const nw_tensor_names qwen4_names = {
    .prefix = "model.", .embedding = "embed_tokens", .blocks = "layers",
    .modules = (const nw_module[]){
        HYBRID_MODULES, CONNECTION_MODULES("attn", "attn_hyper_connection"),
        CONNECTION_MODULES("ffn", "mlp_hyper_connection"), CONNECTION_MODULES("head", "hyper_connection_mixer"),
        {"indexer.qk_proj", "self_attn.indexer.index_qk_proj"}, {"indexer.q_norm", "self_attn.indexer.q_layernorm"},
        {"indexer.k_norm", "self_attn.indexer.k_layernorm"}, {"ngram_embd", "ple.ple_embedding"},
        {"ple_key", "ple.key_proj"}, {"ple_value", "ple.value_proj"}, {"ple_norm_key", "ple.norm_key"},
        {"ple_norm_query", "ple.norm_query"}, {"ple_norm_conv", "ple.norm_conv"}, {"ple_conv1d", "ple.conv1d"}, {0}}};

static const nw_sublayer_kind *const with_ngrams[] = {
    &nw_ngram_sublayer, &nw_recurrent_sublayer, &nw_attention_sublayer, &nw_mlp_sublayer, &nw_experts_sublayer, NULL};

#define HYBRID_TRAITS .norms_add_one = true, .head_norms = true, .gates_attention = true, .partial_rope = true, \
    .has_own_layer_types = true
#define DENSE_ROW .traits = {HYBRID_TRAITS}, .fixed = "{" LLAMA_FIXED JSON("mlp_bias": false) "}"
#define EXPERTS_ROW .traits = {HYBRID_TRAITS, .has_experts = true, .gated_shared_expert = true}, \
    .spellings = nw_num_experts_spellings, \
    .fixed = "{" LLAMA_FIXED SOFTMAX_FIXED JSON("intermediate_size": 1) "}"
#define HYBRID_DEFAULTS JSON("vocab_size": 248320, "num_attention_heads": 16, "hidden_act": "silu", \
                             "max_position_embeddings": 32768, "rms_norm_eps": 1e-6, "head_dim": 256, \
                             "linear_conv_kernel_dim": 4, "linear_key_head_dim": 128, "linear_value_head_dim": 128, \
                             "linear_num_key_heads": 16, "linear_num_value_heads": 32,)
#define SMALL_DEFAULTS HYBRID_DEFAULTS JSON("hidden_size": 2048, "num_hidden_layers": 40, "num_key_value_heads": 2,)
#define EXPERTS_DEFAULTS SMALL_DEFAULTS JSON("moe_intermediate_size": 512, "shared_expert_intermediate_size": 512, \
                                             "norm_topk_prob": true,)
#define HYBRID_REQUIRED JSON("attn_output_gate": true, "mlp_only_layers": [], "decoder_sparse_step": 1, \
                             "scoring_func": "softmax", "mlp_bias": false)
#define QWEN3_5_ROW .names = &qwen3_5_names, .sublayers = nw_hybrid_sublayers, .read_own_keys = read_delta_net, \
    .harmless = " ", .required = "{" HYBRID_REQUIRED JSON(, "norm_topk_prob": true) "}"
#define QWEN4_ROW .names = &qwen4_names, .read_own_keys = read_qwen4, \
    .harmless = " ple_conv_kernel_size number_of_conv_states ", .required = "{" HYBRID_REQUIRED JSON(, "indexer_kv_heads": 1) "}"

const nw_family nw_qwen_hybrid_families[] = {
    {.model_type = "qwen3_5", .class_name = "Qwen3_5ForConditionalGeneration", .text_type = "qwen3_5_text"},
    {.model_type = "qwen3_5_moe", .class_name = "Qwen3_5MoeForConditionalGeneration", .text_type = "qwen3_5_moe_text"},
    {.model_type = "qwen4", .class_name = "Qwen4ForConditionalGeneration", .text_type = "qwen4_text"},
    {.model_type = "qwen4_moe", .class_name = "Qwen4MoeForConditionalGeneration", .text_type = "qwen4_moe_text"},
    {
        .model_type = "qwen3_5_text",
        .class_name = "Qwen3_5ForCausalLM",
        .gguf_architecture = "qwen35",
        QWEN3_5_ROW, DENSE_ROW,
        .defaults = "{" HYBRID_DEFAULTS JSON("hidden_size": 4096, "intermediate_size": 12288, "num_hidden_layers": 32,
                                             "num_key_value_heads": 4, "partial_rotary_factor": 0.25) "}",
    },
    {
        .model_type = "qwen3_5_moe_text",
        .class_name = "Qwen3_5MoeForCausalLM",
        .gguf_architecture = "qwen35moe",
        QWEN3_5_ROW, EXPERTS_ROW,
        .defaults = "{" EXPERTS_DEFAULTS JSON("num_experts": 256, "num_experts_per_tok": 8,
                                              "partial_rotary_factor": 0.25) "}",
    },
    {
        .model_type = "qwen4_text",
        .class_name = "Qwen4ForCausalLM",
        .gguf_architecture = "qwen4",
        .sublayers = nw_hybrid_sublayers,
        QWEN4_ROW, DENSE_ROW,
        .defaults = "{" SMALL_DEFAULTS JSON("intermediate_size": 12288, "indexer_n_heads": 16) "}",
    },
    {
        .model_type = "qwen4_moe_text",
        .class_name = "Qwen4MoeForCausalLM",
        .gguf_architecture = "qwen4moe",
        .sublayers = with_ngrams,
        QWEN4_ROW, EXPERTS_ROW,
        .defaults = "{" EXPERTS_DEFAULTS JSON("num_experts": 512, "num_experts_per_tok": 10, "indexer_n_heads": 4) "}",
    },
    {0},
};
/* clang-format on */
