/* From the last block's hidden states to scores, with the output head streamed in slices. */
#pragma once

#include "commands/eval/score.h"
#include "sweep/sweep.h"

typedef struct {
    nw_sweep *sweep;
    int stream;
    /* NULL, or a head to use in place of the model's. Only the coordinator's has any rows. */
    const nw_tensor *head;
} nw_scored_model;

/* Collective. Scores the first so many windows of one model, or of one against a second. targets[windows,
 * length] is on every rank, and `scores` is filled on the coordinator. */
nw_status nw_head_score(const nw_scored_model *scored, int models, int64_t windows, const int32_t *targets,
                        nw_scores *scores);

/* Local. What it holds for a slice, and what it and its caller hold for each token. */
int64_t nw_head_bytes(const nw_model *const *scored, int models, const nw_extent *extent, bool with_slices);
int64_t nw_head_lasting_bytes(const nw_extent *extent, int models);
