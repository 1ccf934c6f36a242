/* What follows from a config: the shapes of its tensors, and each block's arithmetic. */
#include <math.h>

#include "model/block.h"

nw_site nw_matrix_site(nw_matrix matrix)
{
    static const nw_site sites[NW_MATRICES] = {
        NW_SITE_ATTENTION_IN, NW_SITE_ATTENTION_IN, NW_SITE_ATTENTION_IN, NW_SITE_ATTENTION_OUT,
        NW_SITE_MLP_IN,       NW_SITE_MLP_IN,       NW_SITE_MLP_OUT};
    return sites[matrix];
}

int64_t nw_site_width(const nw_config *config, nw_site site)
{
    if (site == NW_SITE_ATTENTION_OUT)
        return config->heads * config->head_dim;
    return site == NW_SITE_MLP_OUT ? config->intermediate : config->hidden;
}

static int64_t matrix_rows(const nw_config *config, int matrix)
{
    switch (matrix) {
    case NW_Q:
        return (config->heads + (config->fused_qkv ? 2 * config->kv_heads : 0)) * config->head_dim;
    case NW_K:
    case NW_V:
        return config->fused_qkv ? 0 : config->kv_heads * config->head_dim;
    case NW_GATE:
        return config->gated ? config->intermediate : 0;
    case NW_UP:
        return config->intermediate;
    default:
        return config->hidden;
    }
}

static int64_t vector_length(const nw_config *config, int slot)
{
    switch (slot) {
    case NW_ATTENTION_NORM:
    case NW_MLP_NORM:
        return config->hidden;
    case NW_ATTENTION_NORM_BIAS:
    case NW_MLP_NORM_BIAS:
        return config->norm == NW_LAYER_NORM ? config->hidden : 0;
    case NW_Q_NORM:
    case NW_K_NORM:
        return config->head_norms ? config->head_dim : 0;
    default:
        return config->biased[slot - NW_BIAS] ? matrix_rows(config, slot - NW_BIAS) : 0;
    }
}

nw_layout nw_slot_layout(const nw_config *config, int slot)
{
    nw_layout layout = {.encoding = NW_DENSE, .dtype = config->dtype, .is_vector = slot >= NW_MATRICES};
    layout.rows = layout.is_vector ? 1 : matrix_rows(config, slot);
    layout.columns = layout.is_vector ? vector_length(config, slot)
                                      : nw_site_width(config, nw_matrix_site((nw_matrix)slot));
    return layout.rows && layout.columns ? layout : (nw_layout){0};
}

const char *nw_matrix_gguf_name(const nw_config *config, nw_matrix matrix)
{
    static const char *const names[NW_MATRICES] = {"attn_q",   "attn_k", "attn_v",  "attn_output",
                                                   "ffn_gate", "ffn_up", "ffn_down"};
    return matrix == NW_Q && config->fused_qkv ? "attn_qkv" : names[matrix];
}

float nw_attention_scale(const nw_config *config, int64_t block)
{
    double scale = config->scale_by_head_dim ? 1 / sqrt((double)config->head_dim) : 1;
    return (float)(config->scale_by_depth ? scale / (double)(block + 1) : scale);
}

int64_t nw_attention_window(const nw_config *config, int64_t block)
{
    return config->sliding[block] ? config->sliding_window : INT64_MAX;
}

nw_norm nw_config_norm(const nw_config *config, int64_t width, const float *weight, const float *bias)
{
    return (nw_norm){config->norm, config->norm_epsilon, width, weight, bias};
}

double nw_block_flops(const nw_config *config, int64_t tokens)
{
    double weights = 0, pairs = 0;
    for (int matrix = 0; matrix < NW_MATRICES; matrix++) {
        nw_layout layout = nw_slot_layout(config, matrix);
        weights += (double)layout.rows * (double)layout.columns;
    }
    /* Blocks may differ in their windows, so this is their mean. */
    for (int64_t block = 0; block < config->blocks; block++) {
        double window = fmin((double)nw_attention_window(config, block), (double)tokens);
        pairs += window * ((double)tokens - (window - 1) / 2) / (double)config->blocks;
    }
    return 2 * weights * (double)tokens + 4 * pairs * (double)nw_site_width(config, NW_SITE_ATTENTION_OUT);
}
