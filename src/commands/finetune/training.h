/* Training one compressed block to give the target stream from the tuned stream. Calls are collective and
 * agree on their status, unless marked local. */
#pragma once

#include "commands/finetune/trainable.h"
#include "commands/job.h"
#include "sweep/rounds.h"

/* The streams of a sweep that trains. */
enum { NW_TUNED_STREAM, NW_TARGET_STREAM };

/* Start from {0}, and set the first four. */
typedef struct {
    const nw_finetune_options *options;
    int64_t training_windows; /* the first of the windows; the rest validate */
    double learning_rate;
    nw_block best; /* as stored: the block to start from, and then the best on the validation windows */

    nw_trainable trainable;
    nw_exact_sum validation_loss; /* this rank's part, so far */
    struct {
        int64_t epoch; /* 0 only validates the block as it came */
        int64_t batch, steps, bad_epochs;
        int64_t skipped_steps; /* of those, since their gradient was not finite */
        double rate_factor, loss_before, loss_after;
    } progress;
} nw_training;

/* Trains from where `progress` stands to the end. `share` is of the block's work. */
nw_status nw_train(nw_sweep *sweep, nw_training *training, double share);

/* Saves or loads the training of a block of that shape. */
void nw_training_checkpoint(nw_training *training, const nw_block_shape *shape, nw_checkpoint *checkpoint);

/* Local. Drops all that belongs to one block. */
void nw_training_clear(nw_training *training);

/* Local. The most that training holds on a rank, with `best`. */
int64_t nw_training_bytes(const nw_model *compressed, const nw_extent *extent);
