/* Balancing a table that is both embedding and head, in a model with a table of positions.
 *
 * A few of GPT-2's columns are nearly constant, and their inputs at the head are a hundred times the others.
 * Any error in those weights swamps the logits, and so does llama.cpp's rounding of the input to 8 bits. A
 * softmax ignores a column's mean, so that moves to the positions. What is left is multiplied by a power of
 * two, which the final norm divides out. The head's distribution stays as it was, and the first block's input
 * changes a little in those columns. */
#pragma once

#include "sweep/sweep.h"

/* A table that is both embedding and head is also looked up, where every column matters alike. */
#define NW_TIED_EVEN_SHARE 0.3

/* Start from {0}, and free the pool. */
typedef struct {
    float *means, *factors; /* [hidden] */
    int64_t columns;        /* how many it changes */
    nw_pool pool;
} nw_balance;

/* Collective, and agrees on its status. From the weights alone, of which it reads `slice_rows` at a time. */
nw_status nw_balance_find(nw_sweep *sweep, int64_t slice_rows, nw_balance *balance);

/* Local. The transform that makes every later read of the model give the balanced tensors. It borrows the
 * balance. */
nw_transform nw_balance_transform(const nw_balance *balance);

/* Local. Changes dense rows of the tensor that `table` names, in place. */
void nw_balance_apply(const nw_balance *balance, nw_outer table, nw_tensor *rows);

/* Local. From squares[hidden] of the head's input as it was, to what they become. */
void nw_balance_squares(const nw_balance *balance, int64_t hidden, double *squares);
