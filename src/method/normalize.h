/* NoWag's normalization: W[i, j] = row_scales[i] * Wn[i, j] * column_scales[j]. First
 * r1[j] = |W[:, j]| + eps, and then r2[i] = |W[i, :] / r1| + eps. */
#pragma once

#include "encoding/tensor.h"
#include "method/settings.h"

/* Collective, and agrees on its status. Every rank holds the dense `weights` and receives
 * column_scales[columns] (r1) and row_scales[rows] (r2); a side that `mode` leaves out gets ones.
 * With `as_stored` each is rounded to bf16 before it is used, so that the rounding costs no accuracy. */
nw_status nw_normalize_scales(nw_cluster *cluster, const nw_tensor *weights, nw_normalize mode,
                              bool as_stored, float *column_scales, float *row_scales);

/* Local. The most that it holds. */
int64_t nw_normalize_bytes(int64_t columns, int threads);
