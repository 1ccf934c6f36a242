/* What the kinds of attention share: positions, norms over some of the features, and a query's sum over a
 * cache. Private to the model folder. */
#pragma once

#include "kernels/dense/attention.h"
#include "model/sublayers/sublayer.h"

/* Pairs of a query and a key that it sees, in one sequence. */
double nw_attention_pairs(const nw_config *config, int64_t block, int64_t tokens);

/* ages[tokens, in whole panels]: how many tokens of its sequence come before each. */
void nw_find_ages(const nw_visit *visit, int32_t *ages);

typedef struct {
    int32_t *ages;
    int32_t *earliest;   /* as in nw_attention */
    nw_panels rotations; /* [nw_widest_rope]: as nw_rope_rotation gives them */
    int64_t *rotated_to; /* [tokens]: the position that `rotations` holds, plus one; negated under the second
                            RoPE */
} nw_positions;

nw_positions nw_lay_out_positions(const nw_workspace *workspace, nw_pool *pool);
/* Brings them up to date for a forward pass. */
void nw_find_positions(const nw_visit *visit, const nw_positions *positions);
/* Applies RoPE, or with a `direction` of -1 its transpose, to the first nw_rope_width features of `count`
 * heads.
 */
void nw_rotate_heads(const nw_visit *visit, const nw_positions *positions, float direction, nw_heads heads,
                     int64_t count);

/* Norms `count` consecutive runs of features. `output` may be `input`. `kept`, if it has data, receives the
 * input. */
void nw_norm_runs(const nw_visit *visit, const nw_norm *norm, int64_t count, nw_panels input,
                  nw_panels output, nw_panels kept);
/* Turns `gradient` into that of `input`, and delivers the gradient of the norm in `role`, which may be -1. */
void nw_norm_runs_backward(const nw_visit *visit, int role, const nw_norm *norm, int64_t count,
                           nw_panels input, nw_panels gradient);

/* Below this many multiplications, waking the threads for one token costs more than they save. */
enum { NW_THREADED_PRODUCTS = 1 << 15 };

/* output[width] is the mean of values[seen, width] under the softmax of scores[seen], which it overwrites,
 * and of a sink, which may be minus infinity. */
void nw_mix_values(int64_t seen, float *scores, float sink, int64_t width, const float *values,
                   float *output);
