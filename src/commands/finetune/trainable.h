/* A compressed block under training: its trainable numbers in f32, their gradient, and Adam's state. Trained
 * are codebooks and scales, kept weights, norm weights and biases. All calls are local. */
#pragma once

#include "base/memory.h"
#include "model/block.h"

/* One trainable array. */
typedef struct {
    float *values; /* inside `block` */
    int64_t start, count;
    float rate; /* multiplies the learning rate */
} nw_parameter_group;

typedef struct {
    nw_block block;
    nw_dtype *stored_types; /* by slot */
    int *first_groups;      /* by slot */
    nw_parameter_group *groups;
    int group_count;
    int64_t count;
    float *gradient;          /* [count]: one window's */
    float *sum;               /* [count]: a batch's */
    float *means, *variances; /* [count] */
    nw_pool pool;
} nw_trainable;

/* Starts from a block as stored. Freeing is harmless on a zeroed struct. */
nw_status nw_trainable_create(const nw_block *stored, nw_trainable *trainable);
void nw_trainable_free(nw_trainable *trainable);
int64_t nw_trainable_bytes(const nw_block_shape *shape);

/* An nw_gradient_sink, whose context is the trainable block. Adds to its `gradient`. */
void nw_trainable_receive(void *context, int slot, int64_t first_row, int64_t count, const float *gradient);

/* Adam's step number `step`, from 1, on `sum`. False, with nothing changed, for a gradient that is not
 * finite. */
bool nw_trainable_step(nw_trainable *trainable, double learning_rate, int64_t step);

/* The block as it would be stored now. */
nw_status nw_trainable_round(const nw_trainable *trainable, nw_block *stored);
