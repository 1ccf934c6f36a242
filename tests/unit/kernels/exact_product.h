/* What a matvec is held to. */
#pragma once

#include <math.h>
#include <stdint.h>

typedef struct {
    double sum, size; /* of the terms, and of their absolute values */
} exact_product;

static inline exact_product multiply_exactly(int64_t count, const float *weights, const float *x)
{
    exact_product product = {0};
    for (int64_t j = 0; j < count; j++) {
        product.sum += (double)weights[j] * x[j];
        product.size += fabsf(weights[j] * x[j]);
    }
    return product;
}
