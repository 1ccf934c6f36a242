/* One transformer block, and its forward pass. */
#pragma once

#include "kernels/gemm.h"
#include "model/config.h"

/* Matrices are [d_out, d_in] in any encoding, and vectors are dense in any type. An absent tensor is zeroed;
 * any matrix may be given a bias. */
typedef struct {
    int64_t index;
    nw_tensor tensors[NW_SLOTS];
} nw_block;

void nw_block_free(nw_block *block);

/* Buffers for passes of up to `tokens` tokens, on the current number of OpenMP threads. */
typedef struct nw_workspace nw_workspace;

nw_status nw_workspace_create(const nw_config *config, int64_t tokens, nw_precision precision,
                              nw_workspace **workspace);
void nw_workspace_free(nw_workspace *workspace);
int64_t nw_workspace_bytes(const nw_config *config, int64_t tokens, int threads);

/* A pass over all or part of a block. Its two halves, run one after the other, give the bits of the whole. */
typedef struct {
    int64_t tokens;
    /* [tokens], or NULL for 0, 1, 2 and so on. Each 0 starts a sequence that sees nothing before it. */
    const int32_t *positions;
    nw_site from;       /* NW_SITE_ATTENTION_IN or NW_SITE_MLP_IN */
    nw_site to;         /* the last site to reach */
    const float *input; /* [tokens, hidden]: the residual stream at `from` */
    /* [tokens, hidden], apart from `input`: the stream after the half that `to` ends. If NULL, the pass ends
     * on reaching `to`, and uses no matrix of that site. */
    float *output;
    float *activations;        /* NULL, or [tokens, width of `to`]: receives the input at that site */
    double *squares[NW_SITES]; /* each NULL, or [width]: set to the sum over tokens of each input's square */
} nw_pass;

/* Uses all OpenMP threads; the bits do not depend on their number. Returns NW_STOPPED within about a second
 * of a stop request. */
nw_status nw_block_forward(nw_workspace *workspace, const nw_block *block, const nw_pass *pass);

/* Floating-point operations of a whole pass over one sequence. */
double nw_block_flops(const nw_config *config, int64_t tokens);

/* The norm before the output head, over states[tokens, hidden] in place. `bias` may be zeroed. */
nw_status nw_final_norm(const nw_config *config, const nw_tensor *weight, const nw_tensor *bias,
                        int64_t tokens, float *states);

/* y[tokens, rows] = x[tokens, columns] weights^T, for the output head; `tokens` is within the workspace's. */
nw_status nw_project(nw_workspace *workspace, const nw_tensor *weights, int64_t tokens, const float *x,
                     float *y);
