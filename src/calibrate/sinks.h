/* Calibrating the attention sink. A sequence's first token grows a huge state, to which every later token
 * attends. A small error can lose that state, or give one to another token, and either ruins all that
 * follows. Plain windows have one first token each and no special ones, which is too few to fit. So a
 * followed window ends in lone tokens, which each start a sequence of their own, and special tokens are put
 * among its text. */
#pragma once

#include "sweep/sweep.h"

/* Local. How many tokens of such a window come before the lone ones. */
int64_t nw_joined_tokens(int64_t length);

/* Local. The positions[windows, length] of a calibration whose first so many windows have lone tokens, in
 * `pool`, which may only count. NULL if none has. */
const int32_t *nw_sink_positions(const nw_extent *extent, int64_t windows, nw_pool *pool);

/* Collective, and agrees on its status. Changes some of sweep->ids in so many windows: to the BOS token, to
 * those of the chat template, to other special ones, and among the lone ones to any at all. A held-out window
 * keeps the text between its first token and its lone ones. Needs sweep->positions, and sets its
 * weighted_bos. */
nw_status nw_add_sink_tokens(nw_sweep *sweep, int64_t windows);

/* Local. Of one of those windows, and rows[length, width] for its tokens: enlarges those of
 * nw_weighted_tokens, so that a fit makes them nearly exact. BOS has the same state in every sequence, so
 * this costs a matrix one direction. It is often unlike any other first token, so the rest teach nothing
 * about it. */
void nw_weigh_bos(const nw_sweep *sweep, int64_t window, int64_t width, float *rows);
