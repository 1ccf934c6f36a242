/* How much to damp a site's Hessian in the search. */
#pragma once

#include "method/refine/site_hessian.h"

/* Collective, and agrees on its status. Sets site_hessian->damping, unless it is set. It leaves `pool` empty.
 */
nw_status nw_choose_damping(nw_cluster *cluster, const nw_moments *moments, nw_site_hessian *site_hessian,
                            nw_pool *pool);

/* Local. Its floating-point operations. It holds less than any search, which factors all the columns. */
double nw_damping_flops(int64_t columns);
