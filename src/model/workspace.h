/* The buffers of a block's passes, and the steps that the forward and backward passes share. Private to this
 * folder. */
#pragma once

#include "base/memory.h"
#include "kernels/dense/attention.h"
#include "kernels/dense/linear.h"
#include "model/block.h"

struct nw_workspace {
    nw_config config;
    int64_t tokens;
    nw_precision precision;
    nw_pool pool;
    nw_scratch scratch;
    float *norm_vectors; /* [2, widest norm]: the weight and bias of the norm in use */
    int32_t *earliest;   /* as in nw_attention */
    nw_panels rotations; /* [head_dim]: as nw_rope_rotation gives them */
    int32_t *rotated_to; /* [tokens]: the positions that `rotations` holds, plus one */

    /* A plain forward pass lays `attended` and `activated` over `qkv`. */
    nw_panels stream; /* [hidden]: a norm's result, and later what its half adds to the residual stream */
    nw_panels qkv, attended, activated;

    /* The rest is for a backward pass, and is zeroed otherwise. */
    nw_panels raw_heads;  /* the queries and keys before their norms, if they have any */
    nw_panels mlp_inputs; /* the activation's input, and then what it is multiplied by, if anything */
    nw_panels gradient;   /* [hidden]: of the residual stream */
    nw_panels qkv_gradient, attended_gradient; /* these lie over `activated` and `mlp_inputs` */
    float *middle;                             /* [tokens, hidden]: the stream between the halves */
    float *softmaxes;
    float *norm_gradients; /* [panels, 2, widest norm]: each panel's share */
    float *sink_rows;      /* what goes to a sink */
};

/* The workspace or its size, with the buffers of a backward pass if `taped`. */
nw_status nw_workspace_init(nw_workspace *workspace, const nw_config *config, int64_t tokens,
                            nw_precision precision, bool taped);
int64_t nw_workspace_size(const nw_config *config, int64_t tokens, int threads, bool taped);

/* How many rows of a matrix's gradient go to a sink at once. */
int64_t nw_sink_rows(int64_t columns);

/* Widens the norm in `slot` into norm_vectors, where it lasts until the next call. */
nw_norm nw_workspace_norm(nw_workspace *workspace, const nw_block *block, int slot);

/* Sets `stream` to the norm in `slot` of input[tokens, hidden]. */
void nw_norm_step(nw_workspace *workspace, const nw_block *block, int slot, int64_t tokens,
                  const float *input);

/* Applies RoPE, or with a `direction` of -1 its transpose, to the queries and keys in `qkv`. */
void nw_rotation_step(const nw_workspace *workspace, int64_t tokens, float direction, nw_panels qkv);

nw_attention nw_workspace_attention(const nw_workspace *workspace, const nw_block *block, int64_t tokens);

/* The layers that read a site, in the order of their features in the buffers, with those layers' slots. */
typedef struct {
    int count;
    nw_matrix matrices[NW_MAX_LAYERS];
} nw_site_layers;
nw_site_layers nw_layers_at(const nw_config *config, nw_site site);
