/* Exact logits for the tokens that matter, after a rounded head has found them. A final norm can make a few
 * channels a hundred times the rest, and these magnify the rounding of their weights. */
#pragma once

#include "encoding/tensor.h"

enum { NW_MOST_RESCORED = 256 };

/* Replaces up to NW_MOST_RESCORED of the largest logits[rows] by their rows of head x[columns], on all
 * threads. Fails only for lack of memory. */
nw_status nw_rescore(const nw_tensor *head, const float *x, float *logits);
