/* The dense matrix that --refine tries to come near. */
#pragma once

#include "method/refine/refine.h"

/* Collective, and agrees on its status. Fills in refining->target, given this rank's rows of the plain
 * result. It leaves `pool` empty unless it fails. */
nw_status nw_find_target(const nw_refining *refining, const nw_tensor *plain, nw_pool *pool);
