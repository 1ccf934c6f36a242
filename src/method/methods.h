/* The methods behind nw_compress_matrix. Each is collective and agrees on its status. Each is given an
 * allocated result, and fills in this rank's rows and all that the rows share. */
#pragma once

#include "method/compress.h"
#include "method/prune/select.h"
#include "method/rows.h"

/* NoWag-P, Wanda and magnitude. */
nw_status nw_prune(nw_cluster *cluster, const nw_problem *problem, nw_tensor *result, nw_outcome *outcome,
                   nw_pool *pool);

nw_status nw_quantize(nw_cluster *cluster, const nw_problem *problem, nw_tensor *result, nw_outcome *outcome,
                      nw_pool *pool);

/* Chooses the mask that the layout and `problem` call for. */
nw_status nw_select_final(nw_cluster *cluster, const nw_problem *problem, const nw_selection *selection);

/* Once this rank's rows of the mask are set: shares the mask, and fills in those rows' values from
 * dense[rows, columns], which is of the result's type and starts at row `first_row`. */
nw_status nw_keep_masked(nw_cluster *cluster, const void *dense, int64_t first_row, nw_tensor *result);

/* Packs assignment[groups, own rows] into this rank's rows of the indices. */
nw_status nw_pack_assignment(nw_cluster *cluster, const uint16_t *assignment, nw_tensor *result);

/* Local. Rounds to the type in which a codebook rests. */
void nw_round_codebook(nw_tensor *result);
