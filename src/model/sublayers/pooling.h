/* One key for each run of tokens of a sequence. These take one token on the calling thread, for passes and
 * decoding alike. Private to this folder. */
#pragma once

#include "model/parameters.h"

/* A token has a raw row: its values and, if there is a position bias, as many gates. The key of a run is
 * their mean, or for each feature their mean under the softmax of the biased gates, through a norm and the
 * RoPE of the run's first position. Where runs overlap, a token has two sets of values and of gates: the
 * first for the next run's key, and the second for its own run's. */
typedef struct {
    const nw_config *config;
    int64_t block, size, dim;
    bool overlaps;
    const float *position_bias; /* NULL, or [size, the values of a token] */
    nw_norm norm;
    int64_t first_turned; /* of the key's features */
} nw_pooling;

static inline int64_t nw_pooled_values(const nw_pooling *pooling)
{
    return (1 + pooling->overlaps) * pooling->dim;
}

/* Whether the token of that age ends a run. */
static inline bool nw_ends_run(const nw_pooling *pooling, int64_t age)
{
    return (age + 1) % pooling->size == 0;
}

/* `raws` start at the sequence's first token. For a token that ends a run, sets that run's key[dim]. */
void nw_pool_key(const nw_pooling *pooling, nw_rows raws, int64_t age, float *key);

/* Adds to the gradients of the raw rows. It overwrites key_gradient[dim]. */
void nw_pool_key_backward(const nw_pooling *pooling, nw_rows raws, int64_t age, float *key_gradient,
                          nw_rows gradients);

/* Applies a block's RoPE at one position to the heads that start at features[count * step]. */
void nw_turn_heads(const nw_config *config, int64_t block, int64_t position, float direction, float *features,
                   int64_t count, int64_t step);
