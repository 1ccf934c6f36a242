/* What a sweep says of its resources as it starts. */
#pragma once

#include "sweep/sweep.h"

/* Collective. */
void nw_announce(const nw_sweep *sweep);
