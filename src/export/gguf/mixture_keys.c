/* The keys of a mixture of experts. For most families, llama.cpp fixes the routing. */
#include "export/gguf/architecture.h"
#include "export/gguf/metadata.h"

enum { SOFTMAX_GATING = 1, SIGMOID_GATING = 2 };
/* LLAMA_MAX_EXPERTS in build 9222, and in the newest that we know. */
enum { MOST_EXPERTS_THEN = 512, MOST_EXPERTS_NOW = 1024 };

static int64_t leading_dense_blocks(const nw_config *config)
{
    int64_t count = 0;
    while (count < config->blocks && !config->mixture.in_block[count])
        count++;
    return count;
}

static nw_status check(const nw_gguf_metadata *metadata, nw_gguf_routing routing)
{
    const nw_config *config = &metadata->model->config;
    const nw_mixture *mixture = &config->mixture;
    const char *name = nw_gguf_architecture_name(config);
    const bool is_free = routing == NW_GGUF_ROUTING_BY_KEYS;
    /* Where a block may lack an MLP, llama.cpp does not tell the dense ones from those with experts. */
    bool may_lead = is_free;
    for (int64_t block = 0; block < config->blocks; block++)
        may_lead &= !config->of_block[block].lacks_mlp;
    for (int64_t block = may_lead ? leading_dense_blocks(config) : 0; block < config->blocks; block++)
        if (!mixture->in_block[block] && !config->of_block[block].lacks_mlp)
            return nw_gguf_refuse(metadata,
                                  "llama.cpp's %s needs experts in block %lld, which has none (see "
                                  "mlp_only_layers, decoder_sparse_step or the layers' types in config.json)",
                                  name, (long long)block);
    if (!is_free && mixture->normalized == (routing == NW_GGUF_ROUTING_PLAIN))
        return nw_gguf_refuse(
            metadata, "llama.cpp's %s cannot follow the setting of norm_topk_prob in config.json", name);
    if (!is_free && mixture->scale != 1)
        return nw_gguf_refuse(metadata, "llama.cpp's %s cannot follow routed_scaling_factor", name);
    if ((is_free || routing == NW_GGUF_ROUTING_PLAIN) && mixture->shared_width == 0)
        return nw_gguf_refuse(metadata, "llama.cpp's %s needs a shared expert", name);
    return NW_OK;
}

static void put_routing(nw_gguf_metadata *metadata)
{
    const nw_mixture *mixture = &metadata->model->config.mixture;
    nw_gguf_put_count(metadata, "leading_dense_block_count", leading_dense_blocks(&metadata->model->config));
    nw_gguf_put_count(metadata, "expert_shared_count", mixture->shared_count);
    nw_gguf_put_count(metadata, "expert_gating_func", mixture->sigmoid ? SIGMOID_GATING : SOFTMAX_GATING);
    nw_gguf_put_real(metadata, "expert_weights_scale", mixture->scale);
    nw_gguf_put_integer(&metadata->header, nw_gguf_key(metadata, "expert_weights_norm").text, NW_GGUF_BOOL,
                        mixture->normalized);
    /* It asserts that the groups leave something out. */
    if (mixture->chosen_groups < mixture->groups) {
        nw_gguf_put_count(metadata, "expert_group_count", mixture->groups);
        nw_gguf_put_count(metadata, "expert_group_used_count", mixture->chosen_groups);
    }
}

nw_status nw_gguf_put_mixture(nw_gguf_metadata *metadata, nw_gguf_routing routing)
{
    const nw_mixture *mixture = &metadata->model->config.mixture;
    if (!mixture->routed && routing == NW_GGUF_ROUTING_NORMALIZED)
        return NW_OK;
    NW_TRY(check(metadata, routing));
    if (mixture->routed > MOST_EXPERTS_THEN)
        nw_gguf_note(metadata,
                     "llama.cpp aborts on a GGUF with more than LLAMA_MAX_EXPERTS experts, which is %d in "
                     "build 9222 and %d "
                     "in newer ones, and this model has %lld",
                     MOST_EXPERTS_THEN, MOST_EXPERTS_NOW, (long long)mixture->routed);
    nw_gguf_put_count(metadata, "expert_count", mixture->routed);
    nw_gguf_put_count(metadata, "expert_used_count", mixture->chosen);
    nw_gguf_put_count(metadata, "expert_feed_forward_length", mixture->width);
    if (routing == NW_GGUF_ROUTING_BY_KEYS || routing == NW_GGUF_ROUTING_SIGMOID)
        put_routing(metadata);
    else if (mixture->shared_width)
        nw_gguf_put_count(metadata, "expert_shared_feed_forward_length", mixture->shared_width);
    return NW_OK;
}
