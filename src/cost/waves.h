/* Which matrices of a block are compressed at the same time, and by how many ranks each. All calls are local.
 *
 * Ranks that share a matrix meet after every step of K-means, and wait for the few parts of it that do not
 * divide. Teams of ranks that take a matrix each do less of both. A result's bytes do not depend on who made
 * it. */
#pragma once

#include "base/status.h"

enum { NW_MAX_TEAMS = 256 };

/* Seconds of one rank. */
typedef struct {
    bool waits;      /* it has yet to be compressed */
    bool suits_team; /* it can do without the other ranks */
    double divided;  /* the work that its ranks divide */
    double repeated; /* the work that does not divide */
} nw_matrix_work;

/* Teams are consecutive ranks, in this order. */
typedef struct {
    int count; /* 0 if no matrix waits */
    int matrices[NW_MAX_TEAMS];
    int ranks[NW_MAX_TEAMS];
    double seconds;
} nw_wave;

double nw_work_seconds(const nw_matrix_work *work, int ranks);

/* Takes the next wave's matrices off those that wait. Without `teams`, that is the first one, for all ranks.
 */
nw_wave nw_next_wave(nw_matrix_work *work, int matrices, int ranks, bool teams);
