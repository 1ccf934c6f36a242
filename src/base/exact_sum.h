/* Sums that do not depend on the order of their terms: wide fixed-point integers. Sums from several
 * threads or ranks are merged by adding their limbs. */
#pragma once

#include "base/status.h"

enum { NW_EXACT_LIMBS = 24 };

/* Start from zero bytes. Holds 2^30 terms of magnitude below 2^384; bits under 2^-320 are dropped. */
typedef struct {
    int64_t limbs[NW_EXACT_LIMBS];
} nw_exact_sum;

/* A term that is too large, or not a number, makes the value NaN. */
void nw_exact_add(nw_exact_sum *sum, double term);
void nw_exact_merge(nw_exact_sum *sum, const nw_exact_sum *other);
double nw_exact_value(const nw_exact_sum *sum);
