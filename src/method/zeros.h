/* Keeping the zeros of a matrix that has been pruned already. */
#pragma once

#include "method/compress.h"

/* Local. Whether that many zeros among so many weights show pruning. Rounding to 4 bits leaves up to an
 * eighth. */
static inline bool nw_shows_pruning(int64_t zeros, int64_t weights)
{
    return 5 * zeros >= weights && weights > 0;
}

/* Local. Among some rows of a tensor. */
int64_t nw_count_zeros(const nw_tensor *tensor, nw_range rows);

/* Collective. Whether a problem's matrix is pruned. A quantized source's zeros are only rounding. */
bool nw_is_pruned(nw_cluster *cluster, const nw_tensor *weights);

/* Local. Whether a result of that layout keeps such zeros, with --refine too. */
bool nw_holds_zeros(const nw_layout *layout);
