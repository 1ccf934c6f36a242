#include "export/gguf/architecture.h"

#include <math.h>
#include <stdio.h>

#include "base/numbers.h"
#include "export/gguf/metadata.h"

enum { MOST_BLOCKS = 512 };

/* A block's weight of that kind goes by another name. A list ends with a zeroed one. */
typedef struct {
    const char *kind, *name;
} renaming;

/* Whether it reads the tensor rope_freqs. One that judges leaves such a RoPE to its own keys. */
typedef enum { LACKS_DIVISORS, TAKES_DIVISORS, NEEDS_DIVISORS, JUDGES_DIVISORS } rope_divisors;

typedef struct {
    const char *name;
    nw_activation activation;
    const char *activation_name;
    bool pairs_neighbours; /* RoPE turns dimensions 2i and 2i + 1 together, and not the head's two halves */
    rope_divisors divisors;
    bool free_head_dim;        /* the heads need not add up to the hidden size */
    const char *const *biased; /* the kinds that may have a bias, up to a NULL; NULL for all */
    bool needs_head;           /* a tied one is written again */
    bool has_windows;
    nw_gguf_routing routing;
    const renaming *names;                                 /* may be NULL */
    nw_status (*put_own_keys)(nw_gguf_metadata *metadata); /* NULL if it has only RoPE's */
} architecture;

static const char *const qkv[] = {"attn_q", "attn_k", "attn_v", NULL};
static const char *const attention[] = {"attn_q", "attn_k", "attn_v", "attn_output", NULL};
static const char *const attention_and_experts[] = {"attn_*", "ffn_*_exps", NULL};
static const char *const mlp[] = {"ffn_up", "ffn_down", NULL};
static const char *const none[] = {NULL};

static const renaming bare_names[] = {{"ssm_a", "ssm_a"}, {"ssm_d", "ssm_d"}, {0}};
static const renaming norm_after_attention[] = {{"ffn_norm", "post_attention_norm.weight"}, {0}};
static const renaming one_norm[] = {{"ffn_norm", "attn_norm.weight"}, {0}};
static const renaming gemma4_names[] = {
    {"ffn_gate_shexp", "ffn_gate.weight"},     {"ffn_up_shexp", "ffn_up.weight"},
    {"ffn_down_shexp", "ffn_down.weight"},     {"ffn_router_scale", "ffn_gate_inp.scale"},
    {"ffn_exps_scale", "ffn_down_exps.scale"}, {0}};

static const architecture architectures[] = {
    {"llama", NW_SILU, "silu", .pairs_neighbours = true, .divisors = TAKES_DIVISORS, .free_head_dim = true},
    {"qwen2", NW_SILU, "silu", .biased = qkv},
    {"qwen3", NW_SILU, "silu", .free_head_dim = true, .biased = qkv},
    {"qwen2moe", NW_SILU, "silu", .biased = qkv, .needs_head = true, .routing = NW_GGUF_ROUTING_PLAIN},
    {"qwen3moe", NW_SILU, "silu", .free_head_dim = true, .biased = qkv},
    {"granite", NW_SILU, "silu", .pairs_neighbours = true, .divisors = TAKES_DIVISORS, .free_head_dim = true,
     .put_own_keys = nw_gguf_put_granite},
    {"granitemoe", NW_SILU, "silu", .pairs_neighbours = true, .divisors = TAKES_DIVISORS,
     .free_head_dim = true, .put_own_keys = nw_gguf_put_granite},
    {"deepseek2", NW_SILU, "silu", .free_head_dim = true, .biased = none, .routing = NW_GGUF_ROUTING_BY_KEYS,
     .put_own_keys = nw_gguf_put_deepseek},
    {"gemma2", NW_GELU_TANH, "gelu_new", .free_head_dim = true, .biased = none, .has_windows = true,
     .put_own_keys = nw_gguf_put_gemma2},
    {"gemma3", NW_GELU_TANH, "gelu_new", .free_head_dim = true, .biased = none, .has_windows = true,
     .put_own_keys = nw_gguf_put_gemma3},
    {"phi3", NW_SILU, "silu", .biased = none},
    {"gpt2", NW_GELU_TANH, "gelu_new", .biased = NULL},
    {"smollm3", NW_SILU, "silu", .pairs_neighbours = true, .free_head_dim = true, .biased = none,
     .put_own_keys = nw_gguf_put_smollm3},
    {"granitehybrid", NW_SILU, "silu", .pairs_neighbours = true, .divisors = TAKES_DIVISORS,
     .free_head_dim = true, .biased = attention, .put_own_keys = nw_gguf_put_granite_hybrid},
    {"qwen35", NW_SILU, "silu", .free_head_dim = true, .biased = none, .names = norm_after_attention,
     .put_own_keys = nw_gguf_put_qwen35},
    {"qwen35moe", NW_SILU, "silu", .free_head_dim = true, .biased = none, .names = norm_after_attention,
     .put_own_keys = nw_gguf_put_qwen35},
    {"gemma4", NW_GELU_TANH, "gelu_new", .divisors = NEEDS_DIVISORS, .free_head_dim = true, .biased = none,
     .has_windows = true, .names = gemma4_names, .put_own_keys = nw_gguf_put_gemma4},
    {"gpt-oss", NW_QUICK_GELU, "silu", .divisors = JUDGES_DIVISORS, .free_head_dim = true,
     .biased = attention_and_experts, .needs_head = true, .has_windows = true, .names = norm_after_attention,
     .put_own_keys = nw_gguf_put_gpt_oss},
    {"glm4moe", NW_SILU, "silu", .free_head_dim = true, .biased = qkv, .routing = NW_GGUF_ROUTING_BY_KEYS,
     .names = norm_after_attention},
    {"glm-dsa", NW_SILU, "silu", .free_head_dim = true, .biased = none, .routing = NW_GGUF_ROUTING_BY_KEYS,
     .put_own_keys = nw_gguf_put_glm_dsa},
    {"nemotron_h", NW_SQUARED_RELU, "relu2", .divisors = JUDGES_DIVISORS, .free_head_dim = true,
     .biased = mlp, .names = one_norm, .put_own_keys = nw_gguf_put_nemotron},
    {"nemotron_h_moe", NW_SQUARED_RELU, "relu2", .divisors = JUDGES_DIVISORS, .free_head_dim = true,
     .biased = none, .routing = NW_GGUF_ROUTING_BY_KEYS, .names = one_norm,
     .put_own_keys = nw_gguf_put_nemotron},
    {"minimax-m2", NW_SILU, "silu", .free_head_dim = true, .biased = none, .needs_head = true,
     .routing = NW_GGUF_ROUTING_SIGMOID},
    {"mistral3", NW_SILU, "silu", .pairs_neighbours = true, .divisors = TAKES_DIVISORS, .free_head_dim = true,
     .biased = none, .put_own_keys = nw_gguf_put_mistral3},
};

const char *nw_gguf_architecture_name(const nw_config *config)
{
    const char *name = nw_gguf_architecture(config);
    if (strcmp(name, "granitehybrid") == 0 && !config->recurrence.scan.heads)
        return config->mixture.routed ? "granitemoe" : "granite";
    return strcmp(name, "nemotron_h_moe") == 0 && !config->mixture.routed ? "nemotron_h" : name;
}

/* NULL for a family that has no row. */
static const architecture *architecture_of(const nw_config *config)
{
    const char *name = nw_gguf_architecture_name(config);
    for (size_t i = 0; i < NW_COUNT(architectures); i++)
        if (strcmp(architectures[i].name, name) == 0)
            return &architectures[i];
    return NULL;
}

bool nw_gguf_has_architecture(const nw_config *config)
{
    return architecture_of(config) != NULL;
}

static const char *own_name(const renaming *names, const nw_slot *slot)
{
    for (; names && names->kind && !slot->is_bias; names++)
        if (strcmp(names->kind, slot->kind) == 0)
            return names->name;
    return NULL;
}

nw_tensor_name nw_gguf_tensor_name(const nw_config *config, const nw_slot *slot, int64_t block)
{
    const architecture *own = architecture_of(config);
    const char *given = own ? own_name(own->names, slot) : NULL;
    given = given ? given : own_name(bare_names, slot);
    nw_tensor_name name = nw_gguf_name(slot, block);
    if (given)
        (void)snprintf(name.text, sizeof name.text, "blk.%lld.%s", (long long)block, given);
    return name;
}

bool nw_gguf_pairs_neighbours(const nw_config *config)
{
    return architecture_of(config) && architecture_of(config)->pairs_neighbours;
}

bool nw_gguf_tiles_value_heads(const nw_config *config)
{
    const nw_scan_shape *scan = &config->recurrence.scan;
    return scan->corrects && scan->key_heads > 1 && scan->heads > scan->key_heads && architecture_of(config);
}

bool nw_gguf_needs_head(const nw_config *config)
{
    return architecture_of(config) && architecture_of(config)->needs_head;
}

bool nw_gguf_has_rope_divisors(const nw_config *config)
{
    const rope_divisors divisors =
        architecture_of(config) ? architecture_of(config)->divisors : LACKS_DIVISORS;
    return divisors == NEEDS_DIVISORS ||
           (divisors == TAKES_DIVISORS && config->rope_scaling == NW_ROPE_OTHER);
}

static bool takes_bias(const architecture *own, const nw_slot *bias)
{
    static const char *const experts[] = {"*_exps", "*_shexp", NULL};
    return nw_stays_exact(bias) ||
           (own->biased ? nw_name_matches(bias->kind, own->biased) : !nw_name_matches(bias->kind, experts));
}

static nw_status check_biases(const nw_gguf_metadata *metadata, const architecture *own)
{
    const nw_model *model = metadata->model;
    for (int64_t block = 0; block < model->config.blocks; block++)
        for (int index = 0; index < model->blocks[block].slot_count; index++) {
            const nw_slot *slot = &model->blocks[block].slots[index];
            if (slot->is_bias && slot->layout.rows && !takes_bias(own, slot))
                return nw_gguf_refuse(metadata, "llama.cpp's %s has no place for the bias %s", own->name,
                                      slot->name);
        }
    return NW_OK;
}

static nw_status check(nw_gguf_metadata *metadata, const architecture *own)
{
    const nw_config *config = &metadata->model->config;
    if (own->activation == NW_GELU_TANH && config->activation == NW_GELU_ERF)
        nw_gguf_note(metadata, "llama.cpp's %s runs the activation gelu as gelu_new, which differs slightly",
                     own->name);
    else if (config->activation != own->activation)
        return nw_gguf_refuse(metadata,
                              "llama.cpp's %s has only the activation %s, and config.json names another",
                              own->name, own->activation_name);
    if ((!config->scale_by_head_dim && !own->put_own_keys) || config->scale_by_depth)
        return nw_gguf_refuse(metadata, "llama.cpp cannot follow the setting of %s in config.json",
                              config->scale_by_depth ? "scale_attn_by_inverse_layer_idx"
                                                     : "scale_attn_weights");
    if (!own->free_head_dim && config->heads * config->head_dim != config->hidden)
        return nw_gguf_refuse(
            metadata, "llama.cpp's %s needs a head_dim of hidden_size / num_attention_heads", own->name);
    if (config->rope_scaling == NW_ROPE_OTHER && own->divisors == LACKS_DIVISORS)
        return nw_gguf_refuse(
            metadata,
            "llama.cpp's %s lacks RoPE of the type llama3, and yarn with its own beta_fast, "
            "beta_slow or truncate",
            own->name);
    return check_biases(metadata, own);
}

/* Where llama.cpp has no sliding window for a family, the file offers the context over which none acts. */
static void put_context(nw_gguf_metadata *metadata, const architecture *own)
{
    const nw_config *config = &metadata->model->config;
    int64_t context = config->context;
    for (int64_t block = 0; !own->has_windows && block < config->blocks; block++)
        context = nw_min(context, nw_attention_window(config, block));
    if (context < config->context)
        nw_gguf_note(metadata,
                     "llama.cpp ignores sliding_window, and runs this model as we do only up to %lld tokens; "
                     "the GGUF gives that as its context, in place of %lld",
                     (long long)context, (long long)config->context);
    nw_gguf_put_count(metadata, "context_length", context);
}

nw_status nw_gguf_put_rope(nw_gguf_metadata *metadata, double boost)
{
    return nw_gguf_put_rope_as(metadata, metadata->model->config.rope_scaling, boost);
}

nw_status nw_gguf_put_rope_as(nw_gguf_metadata *metadata, nw_rope_scaling scaling, double boost)
{
    const nw_config *config = &metadata->model->config;
    const bool is_yarn = scaling == NW_ROPE_YARN;
    nw_gguf_put_count(metadata, "rope.dimension_count", config->rope_dim);
    nw_gguf_put_real(metadata, "rope.freq_base", config->rope_theta);
    if (is_yarn || scaling == NW_ROPE_LINEAR) {
        nw_gguf_put_text(&metadata->header, nw_gguf_key(metadata, "rope.scaling.type").text,
                         nw_text_of(is_yarn ? "yarn" : "linear"));
        nw_gguf_put_real(metadata, "rope.scaling.factor", config->rope_factor);
    }
    if (is_yarn || scaling == NW_ROPE_LONG)
        nw_gguf_put_count(metadata, "rope.scaling.original_context_length", config->rope_trained_context);
    /* Under yarn, llama.cpp multiplies this by the usual magnitude. */
    const double rest =
        boost * config->rope_magnitude / (is_yarn ? nw_yarn_magnitude(config->rope_factor, 1) : 1);
    if (fabs(rest - 1) > 1e-6)
        nw_gguf_put_real(metadata, "rope.scaling.attn_factor", (float)rest);
    return metadata->header.status;
}

static int64_t mlp_width(const nw_config *config, int64_t block)
{
    const nw_block_traits *traits = &config->of_block[block];
    return traits->lacks_mlp && !config->mixture.in_block[block]
               ? 0
               : config->intermediate * (1 + traits->doubles_mlp);
}

/* Under latent attention, all heads attend to the latent vector itself. llama.cpp tells Mamba's blocks by
 * their lack of heads, and DeltaNet's by an interval. */
static int64_t kv_heads(const nw_config *config, int64_t block)
{
    if (config->of_block[block].lacks_attention && !config->recurrence.scan.corrects)
        return 0;
    return config->key_value_rank ? 1 : nw_heads_of_block(config, block).kv_heads;
}

/* One number if all blocks agree, and otherwise a list. */
static void put_by_block(nw_gguf_metadata *metadata, const char *ending,
                         int64_t (*count_of)(const nw_config *, int64_t))
{
    const nw_config *config = &metadata->model->config;
    int32_t counts[NW_MAX_BLOCKS] = {0};
    bool agree = true;
    for (int64_t block = 0; block < config->blocks; block++) {
        counts[block] = (int32_t)count_of(config, block);
        agree &= counts[block] == counts[0];
    }
    if (agree)
        nw_gguf_put_count(metadata, ending, counts[0]);
    else
        nw_gguf_put_numbers(&metadata->header, nw_gguf_key(metadata, ending).text, NW_GGUF_INT32, counts,
                            config->blocks);
}

nw_status nw_gguf_put_architecture(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    const architecture *own = architecture_of(config);
    if (!own)
        return nw_gguf_refuse(metadata, "build 9222 of llama.cpp lacks the family %s", nw_model_type(config));
    NW_TRY(check(metadata, own));
    if (config->blocks > MOST_BLOCKS)
        nw_gguf_note(metadata,
                     "llama.cpp aborts on a GGUF with more than LLAMA_MAX_LAYERS blocks, which is %d, and "
                     "this model has %lld",
                     MOST_BLOCKS, (long long)config->blocks);
    nw_gguf_put_count(metadata, "block_count", config->blocks);
    put_context(metadata, own);
    nw_gguf_put_count(metadata, "embedding_length", config->hidden);
    put_by_block(metadata, "feed_forward_length", mlp_width);
    nw_gguf_put_count(metadata, "vocab_size", config->vocabulary);
    nw_gguf_put_count(metadata, "attention.head_count", config->heads);
    const int64_t rank = config->key_value_rank;
    put_by_block(metadata, "attention.head_count_kv", kv_heads);
    nw_gguf_put_count(metadata, "attention.key_length", rank ? rank + config->rope_dim : config->head_dim);
    nw_gguf_put_count(metadata, "attention.value_length", rank ? rank : config->head_dim);
    nw_gguf_put_real(metadata,
                     config->norm == NW_LAYER_NORM ? "attention.layer_norm_epsilon"
                                                   : "attention.layer_norm_rms_epsilon",
                     config->norm_epsilon);
    if (!config->learned_positions)
        NW_TRY(own->put_own_keys ? own->put_own_keys(metadata) : nw_gguf_put_rope(metadata, 1));
    return nw_gguf_put_mixture(metadata, own->routing);
}
