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

/* A window's floats where they are kept, or NULL if that is in the file. */
const float *nw_states_in_place(const nw_states *states, int64_t window);

/* Get and put for some of a window's floats. Threads may take different parts at once. */
nw_status nw_states_get_part(const nw_states *states, int64_t window, nw_range part, float *values);
nw_status nw_states_put_part(nw_states *states, int64_t window, nw_range part, const float *values);
nw_status nw_states_add_part(nw_states *states, int64_t window, nw_range part, float factor,
                             const float *values);

/* Whether scratch files lie on a tmpfs. If $TMPDIR does and /var/tmp does not, the latter is the default. */
bool nw_scratch_is_in_memory(const char *scratch);

/* A file of `bytes` > 0 without a name, in `folder` or $TMPDIR. `what` and *path, which is for free(), serve
 * in messages. Close *descriptor if *path is set and it is not negative, whatever the status. */
nw_status nw_open_scratch(const char *folder, int64_t bytes, const char *what, int *descriptor, char **path);
