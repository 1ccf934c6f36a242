/* How fast this CPU does a compression's kinds of work. All calls are local. */
#pragma once

#include "method/compress.h"
#include "sweep/budget.h"

/* Of one rank, with all its threads. */
typedef struct {
    double flops;         /* a second, in the forward pass */
    double subvectors;    /* a second, in a K-means iteration */
    double weights;       /* a second, in pruning */
    double sweep_bytes;   /* a second, written once to fresh memory */
    double product_flops; /* of the f32 products in --refine, which neither short windows nor bf16 change */
} nw_rates;

/* A rough guess, which costs nothing. */
nw_rates nw_rates_typical(int threads);

/* Measured on the current threads for about `seconds` in all, then scaled to `extent`'s threads. */
nw_status nw_rates_measure(const nw_settings *settings, const nw_config *config, const nw_extent *extent,
                           double seconds, nw_rates *rates);

/* Of one rank that does all that work. */
double nw_work_seconds_at(nw_method_work work, const nw_rates *rates);

/* A second, on a typical core, for the codebook of these settings. */
double nw_typical_searches(const nw_settings *settings);
