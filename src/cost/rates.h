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

/* A pass in int8 over one in f32. CPUs have ranged from 1.05 to 3.3. */
#define NW_TYPICAL_INT8_GAIN 2.0

/* A rough guess in f32, which costs nothing. */
nw_rates nw_rates_typical(int threads);

/* Measured on the current threads for about `seconds` in all, then scaled to `extent`'s threads. */
nw_status nw_rates_measure(const nw_settings *settings, const nw_config *config, const nw_extent *extent,
                           double seconds, nw_rates *rates);

/* Only their `flops`, in half a second. */
nw_status nw_forward_rate_measure(const nw_config *config, const nw_extent *extent, double *flops);

/* Of so many times the threads. */
nw_rates nw_rates_scaled(nw_rates rates, double factor);

/* How many times as fast a pass is in int8 as in f32, given `rates` measured in the extent's precision, or
 * NULL. */
nw_status nw_int8_gain_measure(const nw_config *config, const nw_extent *extent, const nw_rates *rates,
                               double *gain);

/* Of one rank that does all that work. */
double nw_work_seconds_at(nw_method_work work, const nw_rates *rates);

/* A second, on a typical core, for the codebook of these settings. */
double nw_typical_searches(const nw_settings *settings);
