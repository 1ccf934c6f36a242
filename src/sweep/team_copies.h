/* Under --refine, a window that a team shares starts a pass from the same states for every site of a
 * sublayer. So its members keep what its owner has sent them, if the budget allows, and get it again only
 * when it has changed. */
#pragma once

#include "sweep/budget.h"

/* Start from {0}. */
typedef struct {
    bool are_wanted; /* the same on every rank */
    int64_t bytes;   /* that this rank's may take */
    int64_t count;
    struct nw_team_copy *copies;
} nw_team_copies;

/* Local. The bytes on a rank that hold a copy of each window that it may share. */
int64_t nw_team_copies_bytes(const nw_config *config, const nw_extent *extent);

/* Among the team. Its first rank has states[floats] of a stream's window, and the others get them. `copies`
 * may be NULL. */
void nw_share_with_team(nw_team_copies *copies, nw_cluster *team, int stream, int64_t window, int64_t floats,
                        float *states);

/* Local, and harmless on a zeroed struct. */
void nw_team_copies_free(nw_team_copies *copies);
