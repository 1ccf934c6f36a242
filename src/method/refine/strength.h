/* How far to move from the dense weights towards the regression's, as held-out tokens bear it out. */
#pragma once

#include "method/refine/refine.h"

/* Collective, and agrees on its status. Moves refining->target, which holds the dense rows, towards
 * solved[own rows, columns], which it overwrites. Without held-out tokens, it goes all the way. */
nw_status nw_move_target(const nw_refining *refining, float *solved, nw_pool *pool);

/* Local. What that holds. */
int64_t nw_move_target_bytes(const nw_workload *load);
