#pragma once

#include "encoding/tensor.h"
#include "kernels/dense/panels.h"

/* Local, on all OpenMP threads. Rounds so many panels of a layer's input as a server would, for weights whose
 * scheme does that. A token's bits depend on no other token. */
void nw_round_inputs(const nw_tensor *weights, int64_t panels, nw_panels input, nw_panels rounded);
