/* What the passes of DeepSeek-V4's attention share. All heads have one key a token, which is also its value.
 * A query sees those of a short window, a sink, and in most blocks one pooled key for each earlier run of
 * tokens, or for the runs that an indexer chooses. The outputs are turned back by the query's RoPE, and pass
 * through a low-rank product in groups of heads. That product and the pooling stay exact. Private to this
 * folder. */
#pragma once

#include "model/sublayers/indexer.h"
#include "model/sublayers/pooling.h"

enum { Q_A, KV, Q_B, OUT, Q_NORM, KV_NORM, SINKS, GROUPED, POOL_VALUES, POOL_GATES, POOL_BIAS, POOL_NORM };

/* Where each result starts among a token's features, or among their gradients. The queries' latent is at 0.
 */
typedef struct {
    int64_t raw_key, normed_latent, key, raw_queries, queries, attended, grouped, end;
} nw_pooled_places;

/* Unless they are kept, later parts take the places of earlier ones. */
nw_pooled_places nw_place_pooled_attention(const nw_config *config, bool keeps);

/* Its size is 0 in a block that has only the window. */
nw_pooling nw_pooling_of_keys(const nw_parameters *own);

/* A token's memory is a row: its key, the key of the run that it ends, and its raw row for the pooling. */
static inline int64_t nw_memory_floats(const nw_config *config)
{
    return 6 * config->head_dim;
}

/* Sets the raw rows of some tokens' memories. */
nw_status nw_project_for_pooling(const nw_parameters *own, int64_t tokens, nw_rows normed, nw_rows memories);

/* What one query sees. */
typedef struct {
    int64_t count;
    float *keys;          /* [count, head_dim] */
    float *probabilities; /* [heads, count] */
    float *gradient;      /* room of that size */
} nw_seen_keys;

/* For sequences of up to `tokens`. */
int64_t nw_seen_floats(const nw_config *config, int64_t tokens);

/* Where the memories, which start at the sequence's first token, have the key that a query sees in that
 * place. */
int64_t nw_offset_of_seen(const nw_parameters *own, int64_t age, const float *choice, int64_t place);

/* On the calling thread, for one token's queries[heads, head_dim]. The result lives in `scratch`. */
nw_seen_keys nw_weigh_seen_keys(const nw_parameters *own, const float *memories, int64_t age,
                                const float *choice, const float *queries, float *scratch);

/* The same, and then output[heads, head_dim], which may be the queries. */
void nw_attend_to_memories(const nw_parameters *own, const float *memories, int64_t age, const float *choice,
                           const float *queries, float *scratch, float *output);

nw_decode_needs nw_pooled_decode_needs(const nw_config *config, int64_t block, int64_t capacity);
nw_status nw_pooled_decode(const nw_decoding *batch, const float *normed, float *change);
