/* The entries of nw_dense_kernels that every tier builds from its primitives. */
#pragma once

#include "kernels/dense/lanes_panels.h"
#include "kernels/dense/lanes_rows.h"
#include "kernels/dense/lanes_scores.h"

#define LANE_KERNELS                                                                                         \
    .normalize = normalize, .normalize_backward = normalize_backward, .activate = activate, .slope = slope,  \
    .rotate = rotate, .largest = largest, .exponentiate = exponentiate, .add_scaled = add_scaled,            \
    .dot = dot, .narrow = narrow, .transpose = transpose, .copy_scaled = copy_scaled, .add_bias = add_bias,  \
    .scale_tokens = scale_tokens, .dot_tokens = dot_tokens, .add_squares = add_squares, .mask = mask_scores, \
    .fold_scores = fold_scores, .unfold_scores = unfold_scores, .weighted_squares = weighted_squares,        \
    .flag_best = flag_best
