/* What the tests of the dense kernels and of the model share. */
#pragma once

#include <math.h>

#include "../check.h"
#include "../random_tensors.h"
#include "kernels/dense/rows.h"
#include "kernels/tier.h"

/* Written so that NaN fails. */
#define assert_near(found, expected, tolerance)                                                              \
    do {                                                                                                     \
        double found_ = (found), expected_ = (expected);                                                     \
        if (!(fabs(found_ - expected_) <= (tolerance)))                                                      \
            fail_msg("%s is %.9g, not %.9g", #found, found_, expected_);                                     \
    } while (0)

/* Runs an array of tests on every tier that the CPU has, best first, since BLIS keeps its first choice. */
#define RUN_ON_EVERY_TIER(tests, failures)                                                                   \
    for (int tier_ = NW_TIERS - 1; tier_ >= 0; tier_--) {                                                    \
        bool usable_[NW_TIERS];                                                                              \
        (failures) += nw_tiers_usable(usable_) != NW_OK;                                                     \
        if (!usable_[tier_])                                                                                 \
            continue;                                                                                        \
        nw_tier_use((nw_tier)tier_);                                                                         \
        print_message("On the %s tier\n", nw_tier_name((nw_tier)tier_));                                     \
        (failures) += cmocka_run_group_tests(tests, NULL, NULL);                                             \
    }

static inline double exact_activation(nw_activation activation, double x)
{
    switch (activation) {
    case NW_SILU:
        return x / (1 + exp(-x));
    case NW_GELU_TANH:
        return x * (1 + tanh(sqrt(2 / M_PI) * (x + 0.044715 * x * x * x))) / 2;
    case NW_GELU_ERF:
        return x * (1 + erf(x / sqrt(2))) / 2;
    case NW_QUICK_GELU:
        return x / (1 + exp(-1.702 * x));
    case NW_SQUARED_RELU:
        return x * fmax(x, 0);
    case NW_SIGMOID:
        return 1 / (1 + exp(-x));
    default:
        return fmax(x, 0);
    }
}

static inline void exact_norm(const nw_norm *norm, const double *x, double *y)
{
    double mean = 0, variance = 0, width = (double)norm->width;
    for (int64_t i = 0; norm->kind == NW_LAYER_NORM && i < norm->width; i++)
        mean += x[i] / width;
    for (int64_t i = 0; i < norm->width; i++)
        variance += (x[i] - mean) * (x[i] - mean) / width;
    for (int64_t i = 0; i < norm->width; i++)
        y[i] = (x[i] - mean) / sqrt(variance + norm->epsilon) * norm->weight[i] +
               (norm->bias ? norm->bias[i] : 0);
}
