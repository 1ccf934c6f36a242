/* One transformer block, and its forward pass. */
#pragma once

#include "cluster/cluster.h"
#include "kernels/dense/linear.h"
#include "kernels/gemm.h"
#include "model/shape.h"

/* Matrices are [d_out, d_in] in any encoding, and vectors are dense in any type. An absent tensor is zeroed.
 */
typedef struct {
    const nw_block_shape *shape; /* borrowed; NULL while the block is empty */
    nw_tensor *tensors;          /* by slot */
    int owned;                   /* how many of those it frees, which it can do after the shape has gone */
} nw_block;

/* A block whose tensors are all absent. Freeing is harmless on a zeroed struct, and leaves one. */
nw_status nw_block_create(const nw_block_shape *shape, nw_block *block);
void nw_block_free(nw_block *block);

/* Buffers for passes of up to `tokens` tokens through any block of a model, on up to `threads` OpenMP
 * threads. They live in `pool`, whose status tells of failure, and which may only be counting. */
typedef struct nw_workspace nw_workspace;
nw_workspace *nw_workspace_create(const nw_config *config, int64_t tokens, int threads,
                                  nw_precision precision, nw_pool *pool);

/* From now on, the ranks of `team` make each pass together, with the same arguments. They divide the products
 * and the attention, agree on their status, and all get the bits that one rank would. */
void nw_workspace_join(nw_workspace *workspace, nw_cluster *team);

/* A pass over all or part of a block. Where the block does not hold its experts, they add nothing, and
 * sweep/experts/experts.h adds their part later and calls nw_finish_experts. Its sublayers, run one after the
 * other, give the bits of the whole.
 */
typedef struct {
    int64_t tokens;
    /* [tokens], or NULL for 0, 1, 2 and so on. Each 0 starts a sequence that sees nothing before it. */
    const int32_t *positions;
    nw_exact_tokens exact;
    int from;           /* the first site of a sublayer */
    int to;             /* the last site to reach */
    const float *input; /* [tokens, state_width]: the states before that sublayer */
    /* [tokens, state_width], apart from `input`: the states after the sublayer that has site `to`. If NULL,
     * the pass ends on reaching `to`, and uses no matrix of that site. */
    float *output;
    /* NULL, or with an output [tokens, hidden]: receives that sublayer's result, before any norm or
     * multiplier. */
    float *result;
    float *activations; /* NULL, or [tokens, width of `to`]: receives the input at that site */
    /* NULL, or receives where that input lies in the workspace, until its next use. A pass with an output
     * leaves it whole only if `to` feeds the stream. */
    nw_panels *reached;
    /* NULL, or [tokens, nw_routed_floats], in a pass with an output that leaves experts to be added: receives
     * what they read of each token, and its routes. */
    float *routed;
    /* NULL, or [shape->features]. For the sites from `squares_from` to `to`, each feature's sum of squares
     * over the tokens is put at the site's offset. */
    double *squares;
    int squares_from;
    double *peaks; /* NULL, or [sites]: receives the largest magnitude at those sites */
    /* NULL, or where nw_can_resume_at `to`, [tokens in whole panels, its width]. A pass without an output
     * leaves the site's input there, and one with an output goes on from that, in place of all before it. */
    float *kept;
} nw_pass;

/* Whether the rest of a sublayer needs only the states before it and the input of that site. */
bool nw_can_resume_at(const nw_config *config, const nw_block_shape *shape, int site);

static inline bool nw_holds_experts(const nw_block *block)
{
    return block->shape->expert_count > 0 &&
           block->tensors[block->shape->non_expert_matrices].layout.rows > 0;
}

static inline int nw_last_site(const nw_block *block)
{
    return block->shape->site_count - 1;
}

/* Uses all OpenMP threads; the bits do not depend on their number. Returns NW_STOPPED within about a second
 * of a stop request. */
nw_status nw_block_forward(nw_workspace *workspace, const nw_block *block, const nw_pass *pass);

/* y[tokens, rows] = x[tokens, columns] weights^T, made into logits as nw_finish_logits does; `tokens` is
 * within the workspace's. */
nw_status nw_project(nw_workspace *workspace, const nw_tensor *weights, int64_t tokens, const float *x,
                     float *y);
