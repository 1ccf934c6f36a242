#include "kernels/nearest/totals.h"

#include <math.h>

#include "kernels/table.h"

static void add_totals(const nw_total_units *units, const float *points, const uint16_t *indices,
                       int64_t count, int64_t *totals)
{
    int64_t half = nw_totals_half(units->dim);
    for (int64_t i = 0; i < count; i++)
        for (int j = 0; j < units->dim; j++) {
            int64_t *total = totals + 2 * half * indices[i] + j;
            total[0] += llrint(points[i * units->dim + j] * units->factors[j]);
            total[half] += units->weights[j];
        }
}

void nw_install_totals_reference(nw_kernel_table *table)
{
    table->add_totals = add_totals;
}

void nw_add_totals(const nw_total_units *units, const float *points, const uint16_t *indices, int64_t count,
                   int64_t *totals)
{
    nw_kernels()->add_totals(units, points, indices, count, totals);
}
