/* What the schemes of other runtimes add to rounding in blocks. */
#pragma once

#include "kernels/rounding/rounding.h"
#include "method/methods.h"

nw_block_format nw_scheme_block_format(const nw_layout *layout);

/* As nw_put_block. */
void nw_put_scheme_block(nw_tensor *result, int64_t row, int64_t first, const nw_block_scales *scales,
                         const int8_t *codes);

/* Local. Fills given[rows] for nw_rounding, for the block that starts at column `first`, and returns it. NULL
 * for a result that needs none. */
const float *nw_given_scales(const nw_tensor *result, nw_range rows, int64_t first, float *given);

/* Collective, and agrees on its status. Sets what blocks share, before they are rounded: the global scales,
 * or this rank's rows of the scales that span several blocks. importances[columns] weigh the errors. Does
 * nothing for another encoding. */
nw_status nw_choose_shared_scales(nw_cluster *cluster, const nw_problem *problem, const double *importances,
                                  nw_tensor *result);
int64_t nw_shared_scales_bytes(const nw_workload *load);

/* Local. The `fused_peak` of a problem whose result has this layout, among matrices[count]; 0 if it needs
 * none. */
float nw_fused_peak(const nw_layout *layout, const nw_tensor *matrices, int count);

/* Local. An `input_peak` from the sums of squares over so many tokens, for statistics that lack it. */
double nw_estimated_peak(int64_t columns, const double *squares, int64_t tokens);

nw_status nw_check_scheme(const nw_settings *settings);
void nw_lay_out_scheme(const nw_settings *settings, nw_layout *layout);
