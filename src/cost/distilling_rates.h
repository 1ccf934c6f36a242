/* How fast this CPU makes a distillation's passes. All calls are local. */
#pragma once

#include "sweep/budget.h"

/* The seconds that each pass takes a rank, for one floating-point operation of a forward pass. */
typedef struct {
    double dense, forward;
    double backward; /* with the gains' gradients */
} nw_distilling_rates;

nw_distilling_rates nw_distilling_rates_typical(const nw_extent *extent);

/* For passes of so many tokens, through matrices that are encoded like `matrix`. Measured on the current
 * threads for a second or two, and scaled to the extent's. */
nw_status nw_distilling_rates_measure(const nw_config *config, const nw_layout *matrix,
                                      const nw_extent *extent, int64_t tokens, nw_distilling_rates *rates);
