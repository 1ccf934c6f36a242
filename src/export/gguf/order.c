#include "export/gguf/order.h"

#include "export/gguf/architecture.h"

static bool is_kind(const nw_slot *slot, const char *kind)
{
    return strcmp(slot->kind, kind) == 0;
}

/* We keep together the value heads that share a key head, and llama.cpp cycles through the key heads. */
static nw_gguf_order order_of_value_heads(const nw_scan_shape *scan, const nw_slot *slot)
{
    if (scan->heads == scan->key_heads)
        return (nw_gguf_order){0};
    nw_gguf_order order = {.run = scan->value_dim, .span = scan->heads, .ways = scan->key_heads};
    if (is_kind(slot, "attn_qkv") || is_kind(slot, "ssm_conv1d"))
        order.first = 2 * scan->key_heads * scan->key_dim;
    else if (is_kind(slot, "ssm_alpha") || is_kind(slot, "ssm_beta") || is_kind(slot, "ssm_a") ||
             is_kind(slot, "ssm_dt"))
        order.run = 1;
    else if (!is_kind(slot, "attn_gate") && !is_kind(slot, "ssm_out"))
        return (nw_gguf_order){0};
    order.of_columns = slot->layout.is_vector || is_kind(slot, "ssm_out");
    return order;
}

nw_gguf_order nw_gguf_order_of(const nw_config *config, const nw_slot *slot)
{
    if ((is_kind(slot, "attn_q") || is_kind(slot, "attn_k")) && nw_gguf_pairs_neighbours(config))
        return (nw_gguf_order){
            .run = 1, .span = config->head_dim, .ways = 2, .of_columns = slot->layout.is_vector};
    return nw_gguf_tiles_value_heads(config) ? order_of_value_heads(&config->recurrence.scan, slot)
                                             : (nw_gguf_order){0};
}

nw_tiling nw_gguf_tiling(const nw_config *config, const nw_slot *matrix)
{
    const nw_gguf_order order = nw_gguf_order_of(config, matrix);
    return order.of_columns ? (nw_tiling){(int32_t)order.run, (int32_t)order.ways} : (nw_tiling){0};
}
