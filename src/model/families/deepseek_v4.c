/* DeepSeek-V4. */
#include "model/families/families.h"

enum { WINDOW_ONLY, SPARSE, HEAVY };

static const char *const attention_types[] = {"sliding_attention", "compressed_sparse_attention",
                                              "heavily_compressed_attention", NULL};

/* Blocks with only a window have a plain RoPE, and the others a scaled one with its own base. These become
 * the settings for each type of layer, as Gemma has them. */
static void translate(nw_keys *keys, json_t *object)
{
    const json_t *given = nw_rope_settings(keys);
    json_t *plain = json_deep_copy(json_object_get(given, "main")),
           *scaled = json_deep_copy(json_object_get(given, "compress"));
    if (!plain || !scaled) {
        json_decref(plain);
        json_decref(scaled);
        plain = json_pack("{sf}", "rope_theta", nw_key_number(keys, "rope_theta", 1e4, 1, 1e15));
        scaled = given ? json_deep_copy(given) : json_object();
        nw_keys_set(keys, scaled, "rope_theta",
                    json_real(nw_key_number(keys, "compress_rope_theta", 160000, 1, 1e15)));
        if (!json_object_get(scaled, "attention_factor"))
            nw_keys_set(keys, scaled, "attention_factor", json_real(1));
    }
    nw_keys_set(keys, object, "rope_parameters",
                json_pack("{so so}", "sliding_attention", plain, "full_attention", scaled));
    json_object_del(object, "rope_scaling");
    if (!nw_key(keys, "partial_rotary_factor"))
        nw_keys_set(keys, object, "partial_rotary_factor",
                    json_real(nw_key(keys, "qk_rope_head_dim")
                                  ? (double)nw_key_width(keys, "qk_rope_head_dim", NW_MAX_HEAD_DIM) /
                                        (double)nw_key_width(keys, "head_dim", NW_MAX_HEAD_DIM)
                                  : 0.125));
}

static int attention_type(nw_keys *keys, const nw_config *config, int64_t block)
{
    const json_t *ratios = nw_key_per_block(keys, "compress_ratios", config);
    if (nw_key_per_block(keys, "layer_types", config))
        return nw_keys_choose_for_block(keys, "layer_types", block, attention_types);
    if (!ratios)
        return block >= 2 && block % 2 ? SPARSE : HEAVY;
    const json_t *entry = json_array_get(ratios, (size_t)block);
    const json_int_t ratio = json_is_integer(entry) ? json_integer_value(entry) : -1;
    if (ratio != 0 && ratio != 4 && ratio != 128)
        nw_keys_refuse(keys, "compress_ratios may have only 0, 4 and 128");
    return ratio == 4 ? SPARSE : ratio == 128 ? HEAVY : WINDOW_ONLY;
}

static void read_blocks(nw_keys *keys, nw_config *config)
{
    static const char *const mlp_types[] = {"moe", "hash_moe", NULL};
    nw_keys rates = {.object = nw_key(keys, "compress_rates"), .file = keys->file, .status = keys->status};
    const int64_t sparse = nw_key_integer(&rates, attention_types[SPARSE], 4, 1, INT16_MAX),
                  heavy = nw_key_integer(&rates, attention_types[HEAVY], 128, 1, INT16_MAX);
    keys->status = rates.status;
    const int64_t sizes[] = {0, nw_key_integer(keys, "compress_rate_csa", sparse, 1, INT16_MAX),
                             nw_key_integer(keys, "compress_rate_hca", heavy, 1, INT16_MAX)};
    const int64_t by_token = nw_key_integer(keys, "num_hash_layers", 3, 0, INT32_MAX);
    config->indexer = (nw_indexer){nw_key_width(keys, "index_n_heads", NW_MAX_HEADS),
                                   nw_key_width(keys, "index_head_dim", NW_MAX_HEAD_DIM),
                                   nw_key_width(keys, "index_topk", NW_MAX_WIDTH), sizes[SPARSE]};
    for (int64_t block = 0; block < config->blocks; block++) {
        const int type = attention_type(keys, config, block);
        config->sliding[block] = true;
        config->of_block[block] = (nw_block_traits){
            .pooling = (int16_t)sizes[type],
            .has_indexer = type == SPARSE,
            .routes_by_token = nw_key_per_block(keys, "mlp_layer_types", config)
                                   ? nw_keys_choose_for_block(keys, "mlp_layer_types", block, mlp_types)
                                   : block < by_token};
    }
}

static void read_own_keys(nw_keys *keys, nw_config *config)
{
    static const char *const scorings[] = {"sqrtsoftplus", "sigmoid"};
    config->residuals = (nw_residuals){
        NW_SINKHORN_STREAMS, nw_key_integer(keys, "hc_mult", 4, 2, NW_MAX_RESIDUALS),
        .iterations = nw_key_integer(keys, "hc_sinkhorn_iters", 20, 1, NW_MAX_SINKHORN_ITERATIONS),
        .epsilon = (float)nw_key_number(keys, "hc_eps", 1e-6, 0, 1)};
    config->state_width = nw_residual_width(config);
    config->places.token = nw_add_to_state(config, 1);
    config->query_rank = nw_key_width(keys, "q_lora_rank", NW_MAX_WIDTH);
    config->output_groups = nw_key_width(keys, "o_groups", NW_MAX_HEADS);
    config->output_rank = nw_key_width(keys, "o_lora_rank", NW_MAX_WIDTH / config->output_groups);
    if (config->heads * config->head_dim % config->output_groups)
        nw_keys_refuse(keys, "o_groups must divide num_attention_heads times head_dim");
    config->sliding_window = nw_key_width(keys, "sliding_window", INT32_MAX);
    config->rope_interleaved = true;
    config->gate_limit = (float)nw_key_number(keys, "swiglu_limit", 10, 1e-6, 1e30);
    config->mixture.root_softplus =
        nw_keys_choose(keys, "scoring_func", nw_key_text(keys, "scoring_func", ""), scorings, 2,
                       sizeof *scorings) == 0;
    read_blocks(keys, config);
}

/* clang-format off */
#define CONNECTION_MODULES(place) \
    {"hc_" place "_fn", "=hc_" place "_fn"}, {"hc_" place "_base", "=hc_" place "_base"}, \
    {"hc_" place "_scale", "=hc_" place "_scale"}

static const nw_tensor_names deepseek_v4_names = {
    .prefix = "", .embedding = "embed", .final_norm = "norm", .blocks = "layers", .head = "head.weight",
    .modules = (const nw_module[]){
        {"attn_norm", "attn_norm"}, {"attn_q_a", "attn.wq_a"}, {"attn_q_a_norm", "attn.q_norm"},
        {"attn_q_b", "attn.wq_b"}, {"attn_kv", "attn.wkv"}, {"attn_kv_a_norm", "attn.kv_norm"},
        {"attn_sinks", "=attn.attn_sink"}, {"attn_output_a", "attn.wo_a"}, {"attn_output_b", "attn.wo_b"},
        {"attn_compressor_kv", "attn.compressor.wkv"}, {"attn_compressor_gate", "attn.compressor.wgate"},
        {"attn_compressor_ape", "=attn.compressor.ape"}, {"attn_compressor_norm", "attn.compressor.norm"},
        {"indexer.attn_q_b", "attn.indexer.wq_b"}, {"indexer.proj", "attn.indexer.weights_proj"},
        {"indexer.attn_k", "attn.indexer.compressor.wkv"}, {"indexer.gate", "attn.indexer.compressor.wgate"},
        {"indexer.ape", "=attn.indexer.compressor.ape"}, {"indexer.k_norm", "attn.indexer.compressor.norm"},
        {"ffn_norm", "ffn_norm"}, {"ffn_gate_inp", "ffn.gate"}, {"exp_probs_b", "=ffn.gate.bias"},
        {"ffn_gate_tid2eid", "=ffn.gate.tid2eid"}, NUMBERED_MLP_MODULES("_exps", "ffn.experts.#"),
        NUMBERED_MLP_MODULES("_shexp", "ffn.shared_experts"), CONNECTION_MODULES("attn"), CONNECTION_MODULES("ffn"),
        CONNECTION_MODULES("head"), {0}}};

const nw_family nw_deepseek_v4_families[] = {
    {
        .model_type = "deepseek_v4",
        .class_name = "DeepseekV4ForCausalLM",
        .gguf_architecture = "deepseek4",
        .names = &deepseek_v4_names,
        .sublayers = (const nw_sublayer_kind *const[]){&nw_pooled_attention_sublayer, &nw_experts_sublayer, NULL},
        .traits = {.has_experts = true, .biased_choice = true, .partial_rope = true, .rope_by_layer_type = true,
                   .has_own_layer_types = true},
        .spellings = (const nw_spelling[]){{"num_local_experts", "n_routed_experts", true},
                                           {"intermediate_size", "moe_intermediate_size", false}, {0}},
        .defaults = JSON({"vocab_size": 129280, "hidden_size": 4096, "moe_intermediate_size": 2048,
                          "num_hidden_layers": 43, "num_attention_heads": 64, "head_dim": 512, "q_lora_rank": 1024,
                          "num_experts_per_tok": 6, "n_routed_experts": 256, "scoring_func": "sqrtsoftplus",
                          "routed_scaling_factor": 1.5, "max_position_embeddings": 1048576, "sliding_window": 128,
                          "o_groups": 8, "o_lora_rank": 1024, "index_n_heads": 64, "index_head_dim": 128,
                          "index_topk": 512, "hidden_act": "silu", "rms_norm_eps": 1e-6}),
        .fixed = "{" LLAMA_FIXED JSON("num_key_value_heads": 1, "n_shared_experts": 1, "norm_topk_prob": true) "}",
        .required = JSON({"num_key_value_heads": 1, "n_shared_experts": 1, "norm_topk_prob": true, "n_group": 1,
                          "topk_method": "noaux_tc", "attention_bias": false, "mlp_bias": false,
                          "first_k_dense_replace": 0}),
        .harmless = " qk_rope_head_dim compress_rope_theta ",
        .translate = translate,
        .read_own_keys = read_own_keys,
    },
    {0},
};
/* clang-format on */
