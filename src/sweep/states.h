/* The hidden states of this rank's windows: in memory as far as the budget goes, and beyond it in a scratch
 * file that vanishes with the process. Window w belongs to rank w % ranks. All calls are local. */
#pragma once

#include "cluster/cluster.h"

typedef struct {
    int64_t windows; /* of all ranks */
    int64_t floats;  /* in each */
    int rank, ranks;
    int64_t resident; /* how many of our own are in memory */
    float *memory;
    int descriptor;
    char *path; /* NULL if nothing spills */
} nw_states;

/* How many of `windows` fall to `rank`. */
int64_t nw_own_windows(int64_t windows, int rank, int ranks);

/* `scratch` is a folder, or NULL for $TMPDIR. Freeing is harmless on a zeroed struct. */
nw_status nw_states_create(const nw_cluster *cluster, int64_t windows, int64_t floats, int64_t most_resident,
                           const char *scratch, nw_states *states);
void nw_states_free(nw_states *states);

nw_status nw_states_get(const nw_states *states, int64_t window, float *values);
nw_status nw_states_put(nw_states *states, int64_t window, const float *values);
