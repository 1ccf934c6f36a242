/* A causal convolution along the tokens, of each channel by itself. A token's age is how many others of its
 * sequence come before it, and nothing older than those is seen. Private to the model folder. */
#pragma once

#include "kernels/dense/panels.h"
#include "model/parameters.h"

/* The last tap takes the token itself. The first reaches back at most NW_PANEL tokens. */
typedef struct {
    int64_t channels, taps, dilation;
    const float *weights; /* [channels, taps] */
    const float *bias;    /* NULL, or [channels] */
} nw_convolution;

/* On all threads. ages[tokens] is padded to whole panels, and `output` is apart from `input`. */
void nw_convolve(const nw_convolution *convolution, int64_t tokens, const int32_t *ages, nw_panels input,
                 nw_panels output);
void nw_convolve_backward(const nw_convolution *convolution, int64_t tokens, const int32_t *ages,
                          nw_panels gradient, nw_panels input_gradient);

/* For one token after another, in place. `history` keeps the inputs that later tokens need. */
int64_t nw_convolution_history_floats(const nw_convolution *convolution);
void nw_convolve_token(const nw_convolution *convolution, int64_t age, float *history, float *row);
