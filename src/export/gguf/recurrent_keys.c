/* The keys of the families with Gated DeltaNet or Mamba-2. */
#include <math.h>

#include "export/gguf/architecture.h"
#include "export/gguf/metadata.h"

static void put_recurrence(nw_gguf_metadata *metadata)
{
    const nw_recurrence *recurrence = &metadata->model->config.recurrence;
    nw_gguf_put_count(metadata, "ssm.conv_kernel", recurrence->taps);
    nw_gguf_put_count(metadata, "ssm.inner_size", recurrence->scan.heads * recurrence->scan.value_dim);
    nw_gguf_put_count(metadata, "ssm.state_size", recurrence->scan.key_dim);
    nw_gguf_put_count(metadata, "ssm.time_step_rank", recurrence->scan.heads);
    nw_gguf_put_count(metadata, "ssm.group_count", recurrence->scan.key_heads);
}

static nw_status put_mamba(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    const nw_recurrence *recurrence = &config->recurrence;
    const char *name = nw_gguf_architecture_name(config);
    if (recurrence->least_step > 0 || isfinite(recurrence->most_step))
        return nw_gguf_refuse(metadata, "llama.cpp's %s cannot follow time_step_limit", name);
    if (!recurrence->convolution_bias || recurrence->activation != NW_SILU)
        return nw_gguf_refuse(metadata, "llama.cpp's %s needs a bias and silu after Mamba's convolution",
                              name);
    put_recurrence(metadata);
    return NW_OK;
}

nw_status nw_gguf_put_granite_hybrid(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    const nw_scan_shape *scan = &config->recurrence.scan;
    if (scan->heads * scan->value_dim != 2 * config->hidden || scan->key_heads != 1)
        return nw_gguf_refuse(
            metadata, "llama.cpp's granitehybrid needs a mamba_expand of 2, and a mamba_n_groups of 1");
    NW_TRY(put_mamba(metadata));
    return nw_gguf_put_granite(metadata);
}

nw_status nw_gguf_put_nemotron(nw_gguf_metadata *metadata)
{
    const nw_mixture *mixture = &metadata->model->config.mixture;
    if (mixture->is_latent)
        nw_gguf_put_count(metadata, "moe_latent_size", mixture->routed_ends.width);
    if (mixture->routed)
        nw_gguf_put_count(metadata, "expert_shared_feed_forward_length", mixture->shared_width);
    return put_mamba(metadata);
}

/* RoPE's pairs take turns among three axes, along all of which a token of text has the same position. */
static void put_rope_sections(nw_gguf_metadata *metadata)
{
    const int32_t pairs = (int32_t)(metadata->model->config.rope_dim / 2);
    const int32_t sections[] = {(pairs + 2) / 3, (pairs + 1) / 3, pairs / 3, 0};
    nw_gguf_put_numbers(&metadata->header, nw_gguf_key(metadata, "rope.dimension_sections").text,
                        NW_GGUF_INT32, sections, 4);
}

nw_status nw_gguf_put_qwen35(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    const char *name = nw_gguf_architecture_name(config);
    int64_t period = 1;
    while (period <= config->blocks && config->of_block[period - 1].is_recurrent)
        period++;
    for (int64_t block = 0; block < config->blocks; block++)
        if (config->of_block[block].is_recurrent != ((block + 1) % period != 0))
            return nw_gguf_refuse(
                metadata, "llama.cpp's %s needs the full_attention of layer_types at even intervals", name);
    if (config->recurrence.scan.key_dim != config->recurrence.scan.value_dim)
        return nw_gguf_refuse(
            metadata, "llama.cpp's %s needs linear_key_head_dim to equal linear_value_head_dim", name);
    nw_gguf_put_count(metadata, "full_attention_interval", period);
    put_recurrence(metadata);
    put_rope_sections(metadata);
    return nw_gguf_put_rope(metadata, 1);
}
