/* Fitting a sweep into the memory of a rank. */
#pragma once

#include "sweep/outline.h"

enum { NW_STREAMS = 2 };

/* The size of a sweep. */
typedef struct {
    int ranks, threads;
    int64_t length;              /* tokens in a window */
    int64_t windows[NW_STREAMS]; /* in each stream of hidden states; the first has them all */
} nw_extent;

/* What the coordinator, which needs the most, holds at its peak besides hidden states and the process itself.
 */
typedef struct {
    int64_t work;
    int64_t read_ahead; /* more, if it reads ahead; negative if it must not */
    int64_t teams;      /* more, if ranks split into teams */
} nw_needs;

typedef struct {
    int64_t peak, minimum, scratch; /* bytes on the coordinator */
    int64_t resident_windows;
    bool reads_ahead, uses_teams;
} nw_budget;

/* Local. What a round of plain forward passes holds, besides the block. */
int64_t nw_round_bytes(const nw_config *config, const nw_extent *extent);

/* Local. Spends `limit` bytes on the work, then on reading ahead, on teams, and on hidden states.
 * NW_BAD_INPUT, with the smallest budget that would do, if the work does not fit. */
nw_status nw_budget_fit(const nw_outline *outline, const nw_extent *extent, nw_needs needs, int64_t limit,
                        nw_budget *budget);

/* Collective. The job's --memory, or else the least that Slurm, the cgroup and the node leave any rank. */
int64_t nw_memory_limit(nw_cluster *cluster, const nw_job *job);
