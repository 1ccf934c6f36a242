/* What families add to the usual keys. Gemma 4 and the recurrent ones have files of their own. */
#include <math.h>

#include "export/gguf/metadata.h"

/* llama.cpp's Gemma 2 always caps, and no score or logit comes near this. */
static const float idle_cap = 1e5F;
static const float latent_epsilon = 1e-6F;

nw_status nw_gguf_put_granite(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    nw_gguf_put_real(metadata, "attention.scale", nw_attention_scale(config, 0));
    nw_gguf_put_real(metadata, "embedding_scale", config->embedding_multiplier);
    nw_gguf_put_real(metadata, "residual_scale", config->residual_multiplier);
    nw_gguf_put_real(metadata, "logit_scale", config->logit_divisor);
    /* llama.cpp takes this key for Granite's switch on RoPE, which all blocks share. */
    if (config->of_block[0].skips_rope)
        nw_gguf_put_integer(&metadata->header, nw_gguf_key(metadata, "rope.scaling.finetuned").text,
                            NW_GGUF_BOOL, false);
    return nw_gguf_put_rope(metadata, 1);
}

/* llama.cpp gives every `period`th block full attention, or none if that is 0. -1 if no period fits. */
static int64_t window_period(const nw_config *config)
{
    int64_t period = 0;
    for (int64_t block = 0; block < config->blocks; block++) {
        const bool is_full = nw_attention_window(config, block) == INT64_MAX;
        period = is_full && period == 0 ? block + 1 : period;
        if (is_full != (period > 0 && (block + 1) % period == 0))
            return -1;
    }
    return period;
}

/* llama.cpp has no key for the scale of Gemma's scores, and tells the 27B model's by its depth. RoPE's
 * magnitude multiplies both queries and keys, so it makes up any difference. */
static nw_status put_gemma(nw_gguf_metadata *metadata, int64_t blocks_of_27b)
{
    const nw_config *config = &metadata->model->config;
    const int64_t period = window_period(config);
    if (period < 0)
        return nw_gguf_refuse(metadata,
                              "llama.cpp needs the full_attention of layer_types at even intervals");
    nw_gguf_put_count(metadata, "attention.sliding_window",
                      period == 1 ? config->context : config->sliding_window);
    nw_gguf_put_count(metadata, "attention.sliding_window_pattern", period);
    const int64_t width = config->blocks == blocks_of_27b ? config->hidden / config->heads : config->head_dim;
    return nw_gguf_put_rope(metadata, sqrt(nw_attention_scale(config, 0) * sqrt((double)width)));
}

nw_status nw_gguf_put_gemma2(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    if (!nw_head_is_embedding(metadata->model))
        return nw_gguf_refuse(metadata,
                              "llama.cpp's gemma2 needs tie_word_embeddings, and no lm_head.weight");
    nw_gguf_put_real(metadata, "attn_logit_softcapping",
                     config->attention_cap > 0 ? config->attention_cap : idle_cap);
    nw_gguf_put_real(metadata, "final_logit_softcapping",
                     config->logit_cap > 0 ? config->logit_cap : idle_cap);
    return put_gemma(metadata, 46);
}

nw_status nw_gguf_put_gemma3(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    if (config->sliding_rope_scaling != NW_ROPE_PLAIN || config->rope_scaling == NW_ROPE_YARN)
        return nw_gguf_refuse(metadata,
                              "llama.cpp's gemma3 scales RoPE only linearly, and only under full attention");
    nw_gguf_put_real(metadata, "rope.freq_base_swa", config->sliding_rope_theta);
    if (config->logit_cap > 0)
        nw_gguf_put_real(metadata, "final_logit_softcapping", config->logit_cap);
    return put_gemma(metadata, 62);
}

/* Under yarn, llama.cpp multiplies scores by the square of magnitude * (1 + multiplier * ln factor). With a
 * multiplier, it no longer puts the usual magnitude on RoPE by itself. */
static nw_status put_latent_rope(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    const double sharpening = sqrt(config->attention_multiplier) / config->rope_magnitude;
    if (config->rope_scaling == NW_ROPE_LINEAR || !config->rope_interleaved)
        return nw_gguf_refuse(metadata,
                              "llama.cpp's deepseek2 needs rope_interleave, and no linear RoPE scaling");
    if (fabs(sharpening - 1) < 1e-6)
        return nw_gguf_put_rope(metadata, 1);
    if (config->rope_factor <= 1)
        return nw_gguf_refuse(
            metadata, "llama.cpp's deepseek2 cannot follow attention_factor without a yarn factor over 1");
    nw_gguf_put_real(metadata, "rope.scaling.yarn_log_multiplier",
                     (float)((sharpening - 1) / log((double)config->rope_factor)));
    return nw_gguf_put_rope(metadata, nw_yarn_magnitude(config->rope_factor, 1));
}

nw_status nw_gguf_put_deepseek(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    /* It knows the models without a latent query by their depth and vocabulary. */
    const bool seems_lite = config->blocks == 26 || config->blocks == 27 ||
                            (config->blocks == 48 && config->vocabulary == 128256);
    if (config->query_rank && seems_lite && !config->indexer.heads)
        return nw_gguf_refuse(metadata, "llama.cpp's deepseek2 ignores q_lora_rank in a model of 26 or 27 "
                                        "blocks, or of 48 with 128256 tokens");
    if (config->norm_epsilon != latent_epsilon)
        nw_gguf_note(metadata,
                     "llama.cpp uses rms_norm_eps (%g) in the norms of the latent vectors too, where "
                     "transformers uses %g, so "
                     "its results differ slightly",
                     (double)config->norm_epsilon, (double)latent_epsilon);
    nw_gguf_put_count(metadata, "attention.q_lora_rank", config->query_rank);
    nw_gguf_put_count(metadata, "attention.kv_lora_rank", config->key_value_rank);
    nw_gguf_put_count(metadata, "attention.key_length_mla", config->head_dim);
    nw_gguf_put_count(metadata, "attention.value_length_mla", config->value_dim);
    return put_latent_rope(metadata);
}

/* Build 9222 loads the indexers and does not run them. */
nw_status nw_gguf_put_glm_dsa(nw_gguf_metadata *metadata)
{
    enum { USUAL_KEYS = 2048 };
    const nw_config *config = &metadata->model->config;
    const nw_indexer *indexer = &config->indexer;
    if (indexer->keeps < USUAL_KEYS)
        return nw_gguf_refuse(metadata,
                              "llama.cpp's glm-dsa attends to every key in build 9222, and cannot follow an "
                              "index_topk under %d",
                              USUAL_KEYS);
    if (indexer->keeps < config->context)
        nw_gguf_note(metadata,
                     "build 9222 of llama.cpp ignores the indexer, and runs this model as we do only up to "
                     "%lld tokens",
                     (long long)indexer->keeps);
    bool chooses[NW_MAX_BLOCKS];
    for (int64_t block = 0; block < config->blocks; block++)
        chooses[block] = config->of_block[block].has_indexer;
    nw_gguf_put_count(metadata, "attention.indexer.head_count", indexer->heads);
    nw_gguf_put_count(metadata, "attention.indexer.key_length", indexer->dim);
    nw_gguf_put_count(metadata, "attention.indexer.top_k", indexer->keeps);
    nw_gguf_put_numbers(&metadata->header, nw_gguf_key(metadata, "attention.indexer.types").text,
                        NW_GGUF_BOOL, chooses, config->blocks);
    return nw_gguf_put_deepseek(metadata);
}

nw_status nw_gguf_put_smollm3(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    for (int64_t block = 0; block < config->blocks; block++)
        if (config->of_block[block].skips_rope != (block % 4 == 3))
            return nw_gguf_refuse(
                metadata,
                "llama.cpp's smollm3 skips RoPE in every fourth block, and cannot follow no_rope_layers");
    return nw_gguf_put_rope(metadata, 1);
}

/* llama.cpp takes the trained context for the period of the queries' growth. */
nw_status nw_gguf_put_mistral3(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    if (config->query_growth > 0) {
        nw_gguf_put_real(metadata, "attention.temperature_scale", config->query_growth);
        if (config->rope_scaling != NW_ROPE_YARN)
            nw_gguf_put_count(metadata, "rope.scaling.original_context_length", config->query_period);
        else if (config->rope_trained_context != config->query_period)
            return nw_gguf_refuse(
                metadata,
                "llama.cpp's mistral3 has one original_max_position_embeddings, and config.json gives two");
    }
    return nw_gguf_put_rope(metadata, 1);
}

/* Whether RoPE is yarn with the usual ramp, from 32 turns to 1, whose ends are not rounded to whole pairs. */
static bool has_unrounded_yarn(const nw_config *config)
{
    if (config->rope_scaling != NW_ROPE_OTHER || !config->rope_trained_context)
        return false;
    const double width = (double)config->rope_dim,
                 pairs_a_log = width / (2 * log((double)config->rope_theta)),
                 slow = pairs_a_log * log((double)config->rope_trained_context / (2 * M_PI)),
                 low = fmax(slow - pairs_a_log * log(32), 0), high = fmin(slow, width - 1);
    for (int64_t pair = 0; pair < config->rope_dim / 2; pair++) {
        const double scaled = fmin(fmax(((double)pair - low) / (high - low), 0), 1);
        if (fabs((1 - scaled + scaled / config->rope_factor) * nw_rope_divisor(config, pair) - 1) > 1e-4)
            return false;
    }
    return true;
}

nw_status nw_gguf_put_gpt_oss(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    if (window_period(config) != 2)
        return nw_gguf_refuse(
            metadata, "llama.cpp's gpt-oss needs layer_types to alternate, starting with sliding_attention");
    if (config->gate_limit != 7 || !config->attention_bias)
        return nw_gguf_refuse(metadata, "llama.cpp's gpt-oss needs a swiglu_limit of 7, and attention_bias");
    nw_gguf_put_count(metadata, "attention.sliding_window", config->sliding_window);
    if (config->rope_scaling != NW_ROPE_OTHER)
        return nw_gguf_put_rope(metadata, 1);
    if (!has_unrounded_yarn(config))
        return nw_gguf_refuse(metadata, "llama.cpp's gpt-oss lacks RoPE of the type llama3, and yarn with "
                                        "its own beta_fast or beta_slow");
    nw_gguf_note(metadata, "llama.cpp rounds the ends of yarn's ramp although truncate is false, so its "
                           "results differ slightly");
    return nw_gguf_put_rope_as(metadata, NW_ROPE_YARN, 1);
}
