/* What Granite, Gemma and DeepSeek add to the usual keys. */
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
    if (config->query_rank && seems_lite)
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
