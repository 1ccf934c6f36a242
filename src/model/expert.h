/* One expert by itself, on tokens that have been gathered for it. Every pass over many tokens goes through
 * here, whether the block holds its experts or they are spread over the ranks. */
#pragma once

#include "cluster/cluster.h"
#include "kernels/dense/linear.h"
#include "model/block.h"

/* Borrowed. The last matrix gives the output, and those before it read the input: gate and up, or up alone.
 */
typedef struct {
    int count;
    const nw_tensor *matrices, *biases; /* [count]; a bias is zeroed where there is none */
} nw_expert;

/* An expert of a block, which holds its biases. `matrices` may stand in for the block's own, or be NULL. */
nw_expert nw_expert_of(const nw_block *block, int expert, const nw_tensor *matrices);

typedef struct {
    const nw_config *config;
    nw_precision precision;
    nw_scratch scratch;
    nw_cluster *team; /* the ranks that make each pass together */
    nw_panels inputs; /* and later the outputs */
    nw_panels
        products; /* of the first matrices, one's after the other's; without data unless they are kept */
    nw_panels activations;
} nw_expert_room;

/* Local. For any expert of the model, on up to so many tokens, on one rank. It borrows the config and the
 * scratch, and lives in `pool`, which may only count. */
nw_expert_room nw_expert_room_create(const nw_config *config, int64_t tokens, nw_scratch scratch,
                                     nw_precision precision, bool keeps_products, nw_pool *pool);

static inline int64_t nw_widest_expert(const nw_config *config)
{
    return nw_max(config->mixture.width, config->mixture.shared_width);
}

/* The two halves of a pass, among the room's team. Threads, bits and stops are as for nw_block_forward. The
 * first goes from the room's inputs to its activations. The second goes on to outputs[tokens], which only a
 * team of one can give, or if that is NULL back into the room's inputs. */
nw_status nw_expert_activate(const nw_expert_room *room, nw_expert expert, int64_t tokens);
nw_status nw_expert_project(const nw_expert_room *room, nw_expert expert, int64_t tokens,
                            float *const *outputs);

/* Any of the three results may be NULL. An input and an output each have the first matrix's columns. */
typedef struct {
    nw_expert expert; /* its last matrix is used only for `outputs` */
    int64_t tokens;
    const float *const *inputs; /* [tokens] */
    float *activations;         /* [tokens, inner width]: what the last matrix reads */
    float *const *outputs;      /* [tokens]; they may replace the inputs */
    double *squares;            /* each feature's sum of squares, at the first site and then the second */
    double *peaks;              /* [2]: raised to the largest magnitude at each site */
} nw_expert_pass;

/* Local. Both halves. */
nw_status nw_expert_forward(const nw_expert_room *room, const nw_expert_pass *pass);
