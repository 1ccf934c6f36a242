/* What the forward and the backward pass of attention share. Private to this folder. */
#pragma once

#include <math.h>

#include "kernels/dense/attention.h"
#include "kernels/dense/token_products.h"

/* What the backward pass knows of one head of a panel of queries. */
typedef struct {
    nw_softmax softmax;
    float expected[NW_PANEL]; /* the mean, under the softmax, of the gradient of its probabilities */
} record;

/* What one head of queries works with. */
typedef struct {
    nw_panels query, key, key_tail, value;
} head_parts;

static inline record *record_of(const nw_attention *attention, int64_t head, int64_t panel)
{
    return (record *)attention->softmaxes + head * nw_panel_count(attention->tokens) + panel;
}

static inline head_parts parts_of(const nw_attention *attention, const nw_qkv *qkv, int64_t head)
{
    const int64_t shared = head / (attention->heads / attention->kv_heads);
    return (head_parts){nw_head_of(qkv->queries, head), nw_head_of(qkv->keys, shared),
                        attention->tail_dim ? nw_head_of(qkv->key_tails, shared) : (nw_panels){0},
                        nw_head_of(qkv->values, shared)};
}

static inline int64_t first_panel_seen(const nw_attention *attention, int64_t query_panel)
{
    return attention->earliest[query_panel * NW_PANEL] / NW_PANEL;
}

static inline void hide_unchosen(const uint32_t *chosen, float *scores)
{
    for (int key = 0; key < NW_PANEL; key++)
        for (uint32_t hidden = ~chosen[key]; hidden; hidden &= hidden - 1)
            scores[key * NW_PANEL + __builtin_ctz(hidden)] = -INFINITY;
}

/* scores[key, query] of two panels, unscaled. */
static inline void score(const nw_attention *attention, head_parts head, int64_t key_panel,
                         int64_t query_panel, float *scores)
{
    pair_tokens(attention->key_dim, nw_panel_at(head.key, key_panel, 0),
                nw_panel_at(head.query, query_panel, 0), false, scores);
    if (attention->tail_dim)
        pair_tokens(attention->tail_dim, nw_panel_at(head.key_tail, key_panel, 0),
                    nw_panel_at(head.query, query_panel, attention->key_dim), true, scores);
}

/* Keys that are not seen get minus infinity. Under a cap, `slopes`, unless NULL, receives the cap's
 * derivative at each score. */
static inline void cap_and_mask(const nw_attention *attention, int64_t key_panel, int64_t query_panel,
                                float *scores, float *slopes)
{
    if (attention->cap > 0)
        nw_dense()->soft_cap(SQUARE, attention->cap / attention->scale, scores, slopes);
    const int32_t *earliest = attention->earliest + query_panel * NW_PANEL;
    if (key_panel == query_panel || earliest[NW_PANEL - 1] > key_panel * NW_PANEL)
        nw_dense()->mask((int32_t)key_panel * NW_PANEL, NW_PANEL, (int32_t)query_panel * NW_PANEL, earliest,
                         scores);
    if (attention->chosen)
        hide_unchosen(attention->chosen +
                          (query_panel * nw_panel_count(attention->tokens) + key_panel) * NW_PANEL,
                      scores);
}
