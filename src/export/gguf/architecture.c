#include "export/gguf/architecture.h"

#include <math.h>

#include "base/numbers.h"
#include "export/gguf/metadata.h"

enum { MOST_BLOCKS = 512 };

typedef struct {
    const char *name;
    nw_activation activation;
    const char *activation_name;
    bool pairs_neighbours; /* RoPE turns dimensions 2i and 2i + 1 together, and not the head's two halves */
    bool takes_rope_divisors;
    bool free_head_dim;        /* the heads need not add up to the hidden size */
    const char *const *biased; /* the kinds that may have a bias, up to a NULL; NULL for all */
    bool needs_head;           /* a tied one is written again */
    bool has_windows;
    nw_gguf_routing routing;
    nw_status (*put_own_keys)(nw_gguf_metadata *metadata); /* NULL if it has only RoPE's */
} architecture;

static const char *const qkv[] = {"attn_q", "attn_k", "attn_v", NULL};
static const char *const none[] = {NULL};

static const architecture architectures[] = {
    {"llama", NW_SILU, "silu", .pairs_neighbours = true, .takes_rope_divisors = true, .free_head_dim = true},
    {"qwen2", NW_SILU, "silu", .biased = qkv},
    {"qwen3", NW_SILU, "silu", .free_head_dim = true, .biased = qkv},
    {"qwen2moe", NW_SILU, "silu", .biased = qkv, .needs_head = true, .routing = NW_GGUF_ROUTING_PLAIN},
    {"qwen3moe", NW_SILU, "silu", .free_head_dim = true, .biased = qkv},
    {"granite", NW_SILU, "silu", .pairs_neighbours = true, .takes_rope_divisors = true, .free_head_dim = true,
     .put_own_keys = nw_gguf_put_granite},
    {"granitemoe", NW_SILU, "silu", .pairs_neighbours = true, .takes_rope_divisors = true,
     .free_head_dim = true, .put_own_keys = nw_gguf_put_granite},
    {"deepseek2", NW_SILU, "silu", .free_head_dim = true, .biased = none, .routing = NW_GGUF_ROUTING_BY_KEYS,
     .put_own_keys = nw_gguf_put_deepseek},
    {"gemma2", NW_GELU_TANH, "gelu_new", .free_head_dim = true, .biased = none, .has_windows = true,
     .put_own_keys = nw_gguf_put_gemma2},
    {"gemma3", NW_GELU_TANH, "gelu_new", .free_head_dim = true, .biased = none, .has_windows = true,
     .put_own_keys = nw_gguf_put_gemma3},
    {"phi3", NW_SILU, "silu", .biased = none},
    {"gpt2", NW_GELU_TANH, "gelu_new", .biased = NULL},
};

/* NULL for a family that has no row. */
static const architecture *architecture_of(const nw_config *config)
{
    for (size_t i = 0; i < NW_COUNT(architectures); i++)
        if (strcmp(architectures[i].name, nw_gguf_architecture(config)) == 0)
            return &architectures[i];
    return NULL;
}

int64_t nw_gguf_interleaved_head(const nw_config *config, const nw_slot *slot)
{
    const architecture *own = architecture_of(config);
    const bool rotates = strcmp(slot->kind, "attn_q") == 0 || strcmp(slot->kind, "attn_k") == 0;
    return own && own->pairs_neighbours && rotates ? config->head_dim : 0;
}

bool nw_gguf_needs_head(const nw_config *config)
{
    return architecture_of(config) && architecture_of(config)->needs_head;
}

bool nw_gguf_has_rope_divisors(const nw_config *config)
{
    return config->rope_scaling == NW_ROPE_OTHER;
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
    if (nw_gguf_has_rope_divisors(config) && !own->takes_rope_divisors)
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
    const nw_config *config = &metadata->model->config;
    const bool is_yarn = config->rope_scaling == NW_ROPE_YARN;
    nw_gguf_put_count(metadata, "rope.dimension_count", config->rope_dim);
    nw_gguf_put_real(metadata, "rope.freq_base", config->rope_theta);
    if (is_yarn || config->rope_scaling == NW_ROPE_LINEAR) {
        nw_gguf_put_text(&metadata->header, nw_gguf_key(metadata, "rope.scaling.type").text,
                         nw_text_of(is_yarn ? "yarn" : "linear"));
        nw_gguf_put_real(metadata, "rope.scaling.factor", config->rope_factor);
    }
    if (is_yarn || config->rope_scaling == NW_ROPE_LONG)
        nw_gguf_put_count(metadata, "rope.scaling.original_context_length", config->rope_trained_context);
    /* Under yarn, llama.cpp multiplies this by the usual magnitude. */
    const double rest =
        boost * config->rope_magnitude / (is_yarn ? nw_yarn_magnitude(config->rope_factor, 1) : 1);
    if (fabs(rest - 1) > 1e-6)
        nw_gguf_put_real(metadata, "rope.scaling.attn_factor", (float)rest);
    return metadata->header.status;
}

nw_status nw_gguf_put_architecture(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    const architecture *own = architecture_of(config);
    if (!own)
        return nw_gguf_refuse(metadata, "we have no keys for the family %s", nw_model_type(config));
    NW_TRY(check(metadata, own));
    if (config->blocks > MOST_BLOCKS)
        nw_gguf_note(metadata,
                     "llama.cpp aborts on a GGUF with more than LLAMA_MAX_LAYERS blocks, which is %d, and "
                     "this model has %lld",
                     MOST_BLOCKS, (long long)config->blocks);
    nw_gguf_put_count(metadata, "block_count", config->blocks);
    put_context(metadata, own);
    nw_gguf_put_count(metadata, "embedding_length", config->hidden);
    nw_gguf_put_count(metadata, "feed_forward_length", config->intermediate);
    nw_gguf_put_count(metadata, "vocab_size", config->vocabulary);
    nw_gguf_put_count(metadata, "attention.head_count", config->heads);
    /* Under latent attention, all heads attend to the latent vector itself. */
    const int64_t rank = config->key_value_rank;
    nw_gguf_put_count(metadata, "attention.head_count_kv", rank ? 1 : config->kv_heads);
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
