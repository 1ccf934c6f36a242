/* What a fine-tuning needs, for the job and for its plan. All calls are local. */
#pragma once

#include "commands/job.h"
#include "sweep/budget.h"

/* The job's options, with the defaults for the epochs and the batch. */
nw_finetune_options nw_tuning_options(const nw_job *job);

/* Those that are not for validation. Refuses options that leave none. */
nw_status nw_count_training_windows(const nw_finetune_options *options, int64_t windows, int64_t *training);

/* Refuses a model without a compressed matrix, or with one that cannot be trained. */
nw_status nw_check_tunable(const nw_model *compressed, const char *path);

nw_needs nw_tuning_needs(const nw_model *dense, const nw_model *compressed, const nw_extent *extent);

/* The numbers that are trained in a block, and its tensors' bytes, if every matrix gains a bias. */
int64_t nw_tuned_count(const nw_block_shape *shape);
int64_t nw_tuned_block_bytes(const nw_block_shape *shape);

/* The most that the step adds to a checkpoint. */
int64_t nw_tuning_checkpoint_bytes(const nw_model *compressed);
