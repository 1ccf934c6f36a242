/* The buffers that all sublayers share. Private to this folder. */
#pragma once

#include "kernels/dense/linear.h"
#include "model/backward.h"
#include "model/parameters.h"

enum { NW_MAX_KINDS = 6 };

struct nw_workspace {
    nw_config config;
    int64_t tokens;
    nw_precision precision;
    nw_cluster *team;
    bool taped; /* the forward pass keeps what a backward pass needs */
    nw_scratch scratch;
    float *vector;    /* [widest norm]: any sublayer may overwrite this */
    nw_rows rooms;    /* of the connection of the sublayer under way; see residual/residual.h */
    nw_panels stream; /* [hidden]: a norm's result, and later what its sublayer adds to the residual stream */
    nw_panels shared; /* any sublayer may overwrite this */
    float *widened;   /* [most_widened_floats]: the parameters of the sublayer under way */
    void *buffers[NW_MAX_KINDS]; /* each kind's own, in the order of the family's list */

    /* [tokens, state_width]: the states after each sublayer but the last. Without a tape, they are where the
     * pass's output is, and only a pass that has none needs the first of these. */
    float *middles[NW_MAX_SUBLAYERS - 1];

    /* Only if taped. */
    bool is_light;
    const int32_t *positions;
    const float *input; /* [tokens, state_width]: of a forward pass that awaits its backward pass, or NULL */
    float *results[NW_MAX_SUBLAYERS]; /* [tokens, hidden]: of each sublayer, unless nw_adds_results */
    nw_panels gradient;               /* [hidden]: of a sublayer's result */
    nw_rows room_gradients;
    float *norm_gradients; /* [panels, 2, widest norm]: each panel's share */
    float *sink_rows;      /* what goes to a sink */
};

static inline bool nw_rounds_attention(const nw_workspace *workspace)
{
    return workspace->precision == NW_PRECISION_INT8 && !workspace->taped;
}

/* Room for `features` of every token. */
nw_panels nw_new_panels(const nw_workspace *workspace, int64_t features, nw_pool *pool);

nw_rows nw_new_rows(const nw_workspace *workspace, int64_t floats, nw_pool *pool);

/* The buffers of one kind of sublayer. */
void *nw_workspace_buffers(const nw_workspace *workspace, const nw_sublayer_kind *kind);

/* How many rows of a matrix's gradient go to a sink at once. */
int64_t nw_sink_rows(int64_t columns);
