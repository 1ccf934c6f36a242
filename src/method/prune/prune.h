/* What plain and refined pruning share. Calls are collective, and agree on their status. */
#pragma once

#include "method/methods.h"
#include "method/prune/select.h"

/* Collective, and agrees on its status. What a weight's score is divided by, as from nw_normalize_scales. */
nw_status nw_pruning_scales(nw_cluster *cluster, const nw_problem *problem, float *column_scales,
                            float *row_scales);

/* Chooses the mask that the layout and `problem` call for. */
nw_status nw_select_final(nw_cluster *cluster, const nw_problem *problem, const nw_selection *selection);

/* Once this rank's rows of the mask are set: shares the mask, and fills in those rows' values from
 * `weights`, which start at row `first_row` and are dense in the result's type, or a quantized source's. */
nw_status nw_keep_masked(nw_cluster *cluster, const nw_tensor *weights, int64_t first_row, nw_tensor *result);

extern const nw_refine_step nw_prune_refine_step;

/* Local. Adds the gathers of that, and of so many calls of nw_select_overall before it. */
void nw_add_masking_work(const nw_layout *layout, int selections, nw_method_work *work);
