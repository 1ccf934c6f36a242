/* From the last block's hidden states to scores, with the output head streamed in slices.
 * `sweeps` are one model's, or two: the model's and that of the one it is compared against. */
#pragma once

#include "commands/eval/score.h"
#include "sweep/sweep.h"

/* Collective. targets[windows, length] is on every rank, and `scores` is filled on the coordinator. It uses
 * up the hidden states. */
nw_status nw_head_score(nw_sweep *sweeps, int models, const int32_t *targets, nw_scores *scores);

/* Local. What it holds for a slice, and what it and its caller hold for each token. */
int64_t nw_head_bytes(const nw_sweep *sweeps, int models, bool with_slices);
int64_t nw_head_lasting_bytes(const nw_extent *extent, int models);
