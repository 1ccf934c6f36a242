/* The entries of nw_dense_kernels that every tier builds from its primitives. */
#pragma once

#include "kernels/dense/lanes/panels.h"
#include "kernels/dense/lanes/rows.h"
#include "kernels/dense/lanes/scores.h"

static void install_lane_kernels(nw_dense_kernels *kernels)
{
    kernels->normalize = normalize;
    kernels->normalize_backward = normalize_backward;
    kernels->activate = activate;
    kernels->slope = slope;
    kernels->rotate = rotate;
    kernels->soft_cap = soft_cap;
    kernels->largest = largest;
    kernels->exponentiate = exponentiate;
    kernels->add_scaled = add_scaled;
    kernels->subtract_rows = subtract_rows;
    kernels->dot = dot;
    kernels->narrow = narrow;
    kernels->transpose = transpose;
    kernels->gather_panel = gather_panel;
    kernels->scatter_panel = scatter_panel;
    kernels->copy_scaled = copy_scaled;
    kernels->add_bias = add_bias;
    kernels->scale_tokens = scale_tokens;
    kernels->add_scaled_tokens = add_scaled_tokens;
    kernels->dot_tokens = dot_tokens;
    kernels->add_squares = add_squares;
    kernels->mask = mask_scores;
    kernels->fold_scores = fold_scores;
    kernels->unfold_scores = unfold_scores;
    kernels->weighted_squares = weighted_squares;
    kernels->flag_best = flag_best;
}
