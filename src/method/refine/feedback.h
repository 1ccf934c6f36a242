/* What the files that refine a quantized matrix share.
 *
 * With L L^T the covariance of the normalized input and E the error, the loss is |E L|^2. */
#pragma once

#include "kernels/nearest/nearest.h"
#include "method/refine/refine.h"

/* Arrays are in the order of the visit, and padded to whole groups. */
typedef struct {
    nw_refining *refining;
    nw_tensor *result;
    int dim;
    int64_t groups, width;
    int64_t *order; /* [width]: the stored column, or -1 for padding */
    nw_triangle factor;
    nw_tree *tree;
    float *mixers;        /* [groups, dim, dim]: turns a group's residuals into a move of its subvectors */
    float *weights;       /* [groups, dim]: the metric of the search */
    float *squares;       /* [panels, panel, panel]: the covariance's diagonal squares, for sweeps */
    float *residuals;     /* [own rows, width]: E L */
    float *points;        /* [groups, own rows, dim]: the subvectors as the last pass saw them */
    uint16_t *assignment; /* [groups, own rows] */
} nw_feedback;

/* Collective, and agrees on its status. With the assignment fixed, moves the codebook down the gradient of
 * the true loss, as far as that falls, and keeps the residuals current. `weights` must be the diagonal of L
 * L^T. Overwrites the points. */
nw_status nw_descend_codebook(nw_feedback *job);
