/* The keys of Gemma 4. */
#include "export/gguf/metadata.h"

/* Of the blocks with keys of their own, llama.cpp takes the last to lend under full attention, and the one
 * before it to lend under a window. */
static nw_status put_borrowing(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    int64_t first = 0;
    while (first < config->blocks && !config->of_block[first].borrows_keys)
        first++;
    for (int64_t block = first; block < config->blocks; block++) {
        const int64_t lender = first - 1 - config->sliding[block];
        if (first < 2 || !config->of_block[lender].lends_keys ||
            config->sliding[lender] != config->sliding[block])
            return nw_gguf_refuse(metadata, "llama.cpp's gemma4 needs a sliding and then a full layer just "
                                            "before those of num_kv_shared_layers");
    }
    nw_gguf_put_count(metadata, "attention.shared_kv_layers", config->blocks - first);
    return NW_OK;
}

static nw_status put_ropes(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    const bool has_divisors = config->rope_scaling == NW_ROPE_PLAIN ||
                              (config->rope_scaling == NW_ROPE_OTHER && config->rope_magnitude == 1);
    if (!has_divisors || config->rope_dim != config->head_dim ||
        config->sliding_rope_scaling != NW_ROPE_PLAIN || config->second_rope_dim != config->sliding_head_dim)
        return nw_gguf_refuse(metadata, "llama.cpp's gemma4 needs rope_parameters that turn whole heads by "
                                        "the default type, or under full attention by the proportional one");
    nw_gguf_put_count(metadata, "rope.dimension_count_swa", config->second_rope_dim);
    nw_gguf_put_real(metadata, "rope.freq_base_swa", config->sliding_rope_theta);
    return nw_gguf_put_rope(metadata, 1);
}

nw_status nw_gguf_put_gemma4(nw_gguf_metadata *metadata)
{
    const nw_config *config = &metadata->model->config;
    if (config->lookups.tables && config->lookups.rows != config->vocabulary)
        return nw_gguf_refuse(metadata,
                              "llama.cpp's gemma4 needs vocab_size_per_layer_input to equal vocab_size");
    NW_TRY(put_borrowing(metadata));
    nw_gguf_put_count(metadata, "embedding_length_per_layer_input", config->lookups.block_width);
    nw_gguf_put_count(metadata, "attention.sliding_window", config->sliding_window);
    nw_gguf_put_numbers(&metadata->header, nw_gguf_key(metadata, "attention.sliding_window_pattern").text,
                        NW_GGUF_BOOL, config->sliding, config->blocks);
    nw_gguf_put_count(metadata, "attention.key_length_swa", config->sliding_head_dim);
    nw_gguf_put_count(metadata, "attention.value_length_swa", config->sliding_head_dim);
    /* A 0 is written too, since llama.cpp caps at 30 without the key. */
    nw_gguf_put_real(metadata, "final_logit_softcapping", config->logit_cap);
    return put_ropes(metadata);
}
