/* Choosing the weights to keep, from their scores. Among equal scores the lower flat index is kept.
 * Calls are collective and agree on their status; each rank sets its own rows of the mask. */
#pragma once

#include "cluster/cluster.h"
#include "encoding/tensor.h"

typedef struct {
    /* Sets scores[columns], and maybe NW_ROW_SLACK more, for one of this rank's rows; none is negative or
     * NaN. Called from many threads, and more than once a row. */
    void (*score_row)(const void *context, int64_t row, float *scores);
    const void *context;
    const nw_layout *layout; /* sparse */
    uint8_t *mask;
} nw_selection;

/* floor(fraction * count), as the decimal that the user wrote would give it. */
int64_t nw_removed_count(double fraction, int64_t count);

/* Keeps the best `kept` of the whole matrix, in linear time. With `spare_groups`, the best N of each M come
 * before all others. */
nw_status nw_select_overall(nw_cluster *cluster, const nw_selection *selection, int64_t kept,
                            bool spare_groups);

/* Keeps the best `kept` of each row. */
nw_status nw_select_in_rows(nw_cluster *cluster, const nw_selection *selection, int64_t kept);

/* Keeps the best N of each M, as the layout has them. */
nw_status nw_select_in_groups(nw_cluster *cluster, const nw_selection *selection);

/* Local. The most that any of these holds. */
int64_t nw_select_bytes(const nw_layout *layout, int threads);

/* Local. What every rank gathers in nw_select_overall: two histograms, each in two halves, and the rows'
 * ties. */
enum { NW_SELECT_GATHERS = 5 };
int64_t nw_select_gathered_bytes(const nw_layout *layout);
