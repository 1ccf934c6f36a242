/* Causal attention over panels, in tiles: no buffer grows with the square of the tokens, and tiles that no
 * query sees are skipped. Threads, bits and stops are as for linear layers. */
#pragma once

#include "kernels/dense/panels.h"

/* Head h starts at feature h * step. */
typedef struct {
    nw_panels panels;
    int64_t step;
} nw_heads;

static inline nw_panels nw_head_of(nw_heads heads, int64_t head)
{
    return nw_panels_from(heads.panels, head * heads.step);
}

/* A key is `key_dim` features of `keys` and then `tail_dim` of `key_tails`, and a query is as wide as both.
 * The tails have a step of 0 where all heads share one. */
typedef struct {
    nw_heads queries, keys, key_tails, values;
} nw_qkv;

typedef struct {
    int64_t tokens, heads, kv_heads, key_dim, tail_dim, value_dim;
    int64_t first_head,
        end_head; /* those to work on; for a backward pass, whole groups that share their keys */
    float scale;
    float cap; /* 0, or the soft cap on the scaled scores */
    /* [tokens, rounded up to whole panels]: the first key that each query sees. It never falls, and is never
     * past the query, whose own key is the last. */
    const int32_t *earliest;
    /* NULL, or [panels, tokens in whole panels]: for each panel of queries and each key, bit i is set if
     * query i may see it. Every query must keep a key. */
    const uint32_t *chosen;
    const float *sinks; /* NULL, or [heads]: the scaled score of one more key, whose value is zero */
    /* A forward pass may make its products in 16-bit integers. A backward pass could not retrace those. */
    bool rounds;
    nw_qkv qkv;
    nw_heads output;  /* of `value_dim`; may be the queries, if their step has room, and then replaces them */
    float *softmaxes; /* NULL, or [nw_attention_softmax_floats]: what the backward pass needs */
} nw_attention;

int64_t nw_attention_softmax_floats(int64_t tokens, int64_t heads);
int64_t nw_attention_scratch_floats(int64_t query_dim, int64_t value_dim);

nw_status nw_attention_forward(const nw_attention *attention, const nw_scratch *scratch);

/* After a forward pass that kept its queries and softmaxes. The padding of `output_gradient` is zero.
 * Each head of keys gets a gradient of its own for the tail. */
nw_status nw_attention_backward(const nw_attention *attention, nw_heads output_gradient, nw_qkv qkv_gradient,
                                const nw_scratch *scratch);
