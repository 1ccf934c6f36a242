/* Adds points to the integer totals of their centroids. Every tier gives the same integers. */
#pragma once

#include "base/numbers.h"
#include "encoding/tensor.h"

/* A centroid's totals are two halves of this length: for the values, then for the weights. */
static inline int64_t nw_totals_half(int dim)
{
    return nw_round_up(dim, 4);
}

/* A coordinate adds value * factors[j], rounded to nearest, and weights[j]. The product stays under 2^51.
 * Both arrays are zero past the last coordinate. */
typedef struct {
    double factors[NW_MAX_DIM];
    int64_t weights[NW_MAX_DIM];
    int dim;
} nw_total_units;

/* Adds points[count, dim] to rows indices[count] of totals[centroids, 2, nw_totals_half]. */
void nw_add_totals(const nw_total_units *units, const float *points, const uint16_t *indices, int64_t count,
                   int64_t *totals);
