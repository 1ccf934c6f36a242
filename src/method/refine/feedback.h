/* Error feedback (after GPTQ, QuIP's LDLQ and GPTVQ), for any way of rounding a group of columns.
 *
 * With H = L L^T the Hessian and E = W - Q the error, the loss is |E L|^2. L is lower triangular, so the
 * columns of E L that belong to group g are
 *
 *     R_g + E_g L_gg,    where R_g = sum over later groups h of E_h L_hg.
 *
 * Groups are visited from the last to the first, so R_g is known when g's turn comes. The rounding step
 * should make |R_g + (W_g - Q_g) L_gg|^2 small, which is to round W_g + R_g inv(L_gg) under the metric L_gg
 * L_gg^T. Columns are counted in the factor's order, which need not be the stored one. */
#pragma once

#include "method/refine/triangle.h"

/* One group of columns in a band of rows. Matrices are row-major. */
typedef struct {
    nw_range band;    /* counted from this rank's first row */
    nw_range columns; /* the group's */
    float *errors;    /* [band, columns]: W_g, from which the step subtracts its Q_g */
    int64_t error_stride;
    const float *residuals; /* [band, columns]: R_g */
    int64_t residual_stride;
    const float *factor; /* [columns, columns]: L_gg, with zeros above the diagonal */
    int64_t factor_stride;
    const float *inverse; /* likewise inv(L_gg) */
    int64_t inverse_stride;
    float *scratch; /* the calling thread's: `scratch_per_row` floats for each row of the band */
} nw_feedback_group;

/* The callbacks run on many threads at once, each for a band of its own. */
typedef struct {
    const nw_triangle *factor; /* from nw_cholesky_alloc with `group` as its unit */
    int64_t group;             /* columns rounded together; it divides the factor's size */
    /* Writes W[band, columns] into out[band, columns], with no gaps. `columns` are whole groups. */
    void (*load)(void *context, nw_range band, nw_range columns, float *out);
    /* Chooses Q_g, records it, and subtracts it from `errors`. */
    void (*round)(void *context, const nw_feedback_group *group);
    void *context;
    int64_t scratch_per_row;
    float *residuals; /* [own rows, size]: ends as E L */
} nw_feedback;

/* What nw_feed_back_band needs for each row of its band. */
static inline int64_t nw_feedback_scratch_per_row(const nw_feedback *feedback)
{
    return feedback->factor->panel + feedback->scratch_per_row;
}

/* Local, on the calling thread; an nw_band_task whose context is an nw_feedback. A row's bits do not depend
 * on its band. Gives up early on a stop request. */
void nw_feed_back_band(void *context, nw_range band, float *scratch);
