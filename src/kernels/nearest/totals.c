#include "kernels/nearest/totals.h"

#include <math.h>

#include "kernels/tier.h"

void nw_add_totals(const nw_total_units *units, const float *points, const uint16_t *indices, int64_t count,
                   int64_t *totals)
{
#ifdef __x86_64__
    if (nw_tier_current() != NW_TIER_REFERENCE) {
        nw_add_totals_avx2(units, points, indices, count, totals);
        return;
    }
#endif
    int64_t half = nw_totals_half(units->dim);
    for (int64_t i = 0; i < count; i++)
        for (int j = 0; j < units->dim; j++) {
            int64_t *total = totals + 2 * half * indices[i] + j;
            total[0] += llrint(points[i * units->dim + j] * units->factors[j]);
            total[half] += units->weights[j];
        }
}
