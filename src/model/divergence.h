/* The KL divergence of a student from its teacher over one window, and its gradient, with the output heads
 * taken in slices. The heads go by once for the divergence, and again for the gradient.
 *
 * Calls are among the team, which divides the tokens, and agree on their status. They use all OpenMP threads.
 * The bits depend on neither, nor on the slices, nor on whether the logits are kept. */
#pragma once

#include "model/outer.h"

typedef enum { NW_TEACHER, NW_STUDENT, NW_ROLES_IN_DISTILLING } nw_distilling_role;

/* A slice starts at a multiple of this. */
enum { NW_HEAD_PIECE = 2048 };

/* Local. It lives in `pool`, which may only count. Without `keeps_logits`, the gradient works them out again.
 */
typedef struct nw_divergence nw_divergence;
nw_divergence *nw_divergence_create(const nw_config *config, int64_t tokens, int threads,
                                    nw_precision precision, bool keeps_logits, nw_pool *pool);

/* Starts from each model's states[tokens, state_width] after its last block. */
nw_status nw_divergence_begin(nw_divergence *work, nw_cluster *team,
                              const nw_outer_values outers[NW_ROLES_IN_DISTILLING],
                              const float *const states[NW_ROLES_IN_DISTILLING]);

nw_status nw_divergence_add(nw_divergence *work, const nw_tensor slices[NW_ROLES_IN_DISTILLING],
                            int64_t first_row);

/* Local, after the last slice. Adds the divergences of this rank's tokens, in nats. */
void nw_divergence_total(const nw_divergence *work, nw_exact_sum *sum);

nw_status nw_divergence_add_gradient(nw_divergence *work, const nw_tensor slices[NW_ROLES_IN_DISTILLING],
                                     int64_t first_row);

/* After the last slice. Sets gradient[tokens, state_width], of `weight` times the summed divergence, at the
 * student's states. Unless the model has no final norm, the team's first rank adds that of its gains to
 * norm_sums[hidden], in fixed point. */
nw_status nw_divergence_gradient(nw_divergence *work, float weight, const nw_outer_values *student,
                                 const float *states, float *gradient, int64_t *norm_sums);
