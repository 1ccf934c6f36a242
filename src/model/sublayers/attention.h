/* What the passes of ordinary attention share. Private to this folder. */
#pragma once

#include "model/sublayers/heads.h"
#include "model/sublayers/indexer.h"

enum { QKV, Q, K, V, OUT, Q_NORM, K_NORM, SINKS };

/* One block's. A token's features are its queries, keys and values, one after the other, and later its gates.
 */
typedef struct {
    int64_t head_dim, kv_heads;
    int64_t queries, keys; /* their widths; the values are as wide as the keys */
    int64_t gates, end;    /* where those start, past all that the matrices give; and where they end */
    bool is_gated, borrows, lends, keys_are_values;
    int64_t lent; /* where the state has the keys and values that are lent or borrowed */
} nw_attention_layout;

nw_attention_layout nw_lay_out_attention(const nw_config *config, int64_t block);

/* From what the matrices give to that order, in place, where each feature is `lanes` floats. The backward
 * form takes gradients the other way. Borrowed keys and values are left to the caller. */
void nw_arrange_heads(const nw_attention_layout *at, int64_t lanes, float *features);
void nw_arrange_heads_backward(const nw_attention_layout *at, int64_t lanes, float *features);

/* The norm of the queries, the keys or the values, by their matrix's role, and the features that it takes. */
typedef struct {
    nw_norm norm;
    int role;             /* or -1 */
    int64_t first, count; /* no runs where there is no norm */
} nw_head_norm;

nw_head_norm nw_norm_of_heads(const nw_parameters *own, const nw_attention_layout *at, int matrix);

/* What a query is multiplied by at that position. */
float nw_query_factor(const nw_config *config, int64_t position);

nw_decode_needs nw_attention_decode_needs(const nw_config *config, int64_t block, int64_t capacity);
nw_status nw_attention_decode(const nw_decoding *batch, const float *normed, float *change);
