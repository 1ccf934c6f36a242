/* Loops over a row of weights or scores. They are plain C, which each tier's compiler flags vectorize, and
 * give the same bits on all. */
#pragma once

#include "kernels/dense/lanes/common.h"

static double weighted_squares(int64_t count, const float *values, const double *weights)
{
    enum { SUMS = 16 };
    double sums[SUMS] = {0}, total = 0;
    int64_t j = 0;
    for (; j + SUMS <= count; j += SUMS)
#pragma omp simd
        for (int lane = 0; lane < SUMS; lane++)
            sums[lane] += weights[j + lane] * ((double)values[j + lane] * values[j + lane]);
    for (; j < count; j++)
        total += weights[j] * ((double)values[j] * values[j]);
    for (int lane = 0; lane < SUMS; lane++)
        total += sums[lane];
    return total;
}

SPECIALIZED void flag_groups(int64_t groups, int size, int keep, const float *restrict scores,
                             uint8_t *restrict flags)
{
    for (int64_t first = 0; first < groups * size; first += size)
#pragma GCC unroll 8
        for (int i = 0; i < size; i++) {
            int better = 0;
#pragma GCC unroll 8
            for (int j = 0; j < size; j++)
                better += j < i ? scores[first + j] >= scores[first + i]
                                : j > i && scores[first + j] > scores[first + i];
            flags[first + i] = better < keep;
        }
}

static void flag_best(int64_t groups, int size, int keep, const float *scores, uint8_t *flags)
{
    if (size == 4)
        flag_groups(groups, 4, keep, scores, flags);
    else if (size == 8)
        flag_groups(groups, 8, keep, scores, flags);
    else
        flag_groups(groups, size, keep, scores, flags);
}
