/* Causal attention over panels, in tiles: no buffer grows with the square of the tokens, and tiles that no
 * query sees are skipped. Threads, bits and stops are as for linear layers. */
#pragma once

#include "kernels/dense/panels.h"

typedef struct {
    int64_t tokens, heads, kv_heads, head_dim;
    int64_t first_head, end_head; /* those to work on; for a backward pass, whole groups that share their keys */
    float scale;
    /* [tokens, rounded up to whole panels]: the first key that each query sees. It never falls, and is never
     * past the query, whose own key is the last. */
    const int32_t *earliest;
    nw_panels qkv;    /* the heads of the queries, then of the keys, then of the values */
    nw_panels output; /* [heads * head_dim]; may be `qkv`, and then replaces the queries */
    float *softmaxes; /* NULL, or [nw_attention_softmax_floats]: what the backward pass needs */
} nw_attention;

int64_t nw_attention_softmax_floats(int64_t tokens, int64_t heads);
int64_t nw_attention_scratch_floats(int64_t head_dim);

nw_status nw_attention_forward(const nw_attention *attention, const nw_scratch *scratch);

/* After a forward pass that kept its queries and softmaxes. The padding of `output_gradient` is zero. */
nw_status nw_attention_backward(const nw_attention *attention, nw_panels output_gradient,
                                nw_panels qkv_gradient, const nw_scratch *scratch);
