/* What the files that refine a quantized matrix share.
 *
 * With L L^T the Hessian of the normalized matrix and E its error, the loss is |E L|^2. */
#pragma once

#include "kernels/nearest/nearest.h"
#include "method/refine/refine.h"

typedef struct {
    double importance;
    int64_t group;
} nw_ranked_group;

/* A group is the columns of one subvector. Arrays have the groups in rising order of importance, and the last
 * stored group padded. */
typedef struct {
    nw_refining *refining;
    nw_tensor *result;
    int dim;
    int64_t groups, width;
    int64_t *order;          /* [width]: the stored column, or -1 for padding */
    nw_ranked_group *ranked; /* [groups] */
    float *scales, *ridge;   /* [width]: as in nw_cholesky_input */
    nw_triangle factor;
    nw_tree *tree;
    float *mixers;        /* [groups, dim, dim]: from a group's residuals to a shift of its subvectors */
    float *weights;       /* [groups, dim]: the metric of the search */
    float *squares;       /* [panels, panel, panel]: the Hessian's diagonal squares, for coordinate descent */
    float *residuals;     /* [own rows, width]: E L */
    float *points;        /* [groups, own rows, dim]: the subvectors as the last pass saw them */
    uint16_t *assignment; /* [groups, own rows] */
} nw_vq_refining;

/* Collective, and agrees on its status. With the assignment fixed, moves the codebook down the gradient of
 * the true loss, as far as that falls, and keeps the residuals current. `weights` must be the diagonal of L
 * L^T. Overwrites the points. */
nw_status nw_descend_codebook(nw_vq_refining *vq);
/* Local. The most that it holds, where `vq` has its factor's shape. */
int64_t nw_descend_codebook_bytes(const nw_vq_refining *vq, const nw_workload *load);
