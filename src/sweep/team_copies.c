#include "sweep/team_copies.h"

#include "base/hash.h"
#include "cluster/assignment.h"
#include "kernels/dense/panels.h"

typedef struct nw_team_copy {
    int stream;
    int64_t window;
    uint64_t hash;
    float *states; /* NULL until it is filled */
} team_copy;

static int64_t rounds_in_teams(const nw_extent *extent, int64_t first, int64_t end)
{
    int64_t rounds = 0;
    while (first < end) {
        const nw_assignment round =
            nw_next_assignment(extent->ranks, first, end, nw_panel_count(extent->length));
        rounds += round.in_teams;
        first += round.items.count;
    }
    return rounds;
}

/* No round mixes held-out, followed and other windows. */
int64_t nw_team_copies_bytes(const nw_config *config, const nw_extent *extent)
{
    const int64_t followed = extent->windows[1];
    int64_t copies = 0;
    for (int stream = 0; followed > 0 && stream < NW_STREAMS && extent->windows[stream] > 0; stream++)
        copies += rounds_in_teams(extent, 0, extent->held_out) +
                  rounds_in_teams(extent, extent->held_out, followed) +
                  rounds_in_teams(extent, followed, extent->windows[stream]);
    return copies * extent->length * config->state_width * (int64_t)sizeof(float);
}

static uint64_t hash_of(const float *states, int64_t floats)
{
    enum { PIECE = 1 << 16 };
    uint64_t hash = 0;
#pragma omp parallel for schedule(static) reduction(+ : hash) if (floats > PIECE)
    for (int64_t first = 0; first < floats; first += PIECE)
        hash +=
            nw_hash(states + first, (size_t)nw_min(PIECE, floats - first) * sizeof *states, (uint64_t)first);
    return hash;
}

/* NULL if there is none yet, and no room for one. */
static team_copy *place_of(nw_team_copies *all, int stream, int64_t window, int64_t floats)
{
    for (team_copy *copy = all->copies; copy && copy < all->copies + all->count; copy++)
        if (copy->stream == stream && copy->window == window)
            return copy;
    const int64_t most = all->bytes / (floats * (int64_t)sizeof(float));
    if (all->count >= most)
        return NULL;
    all->copies = all->copies ? all->copies : nw_alloc(most, sizeof *all->copies);
    if (!all->copies)
        return NULL;
    all->copies[all->count] = (team_copy){.stream = stream, .window = window};
    return &all->copies[all->count++];
}

/* The states themselves say whether they have changed, so nothing that writes them has to. */
void nw_share_with_team(nw_team_copies *copies, nw_cluster *team, int stream, int64_t window, int64_t floats,
                        float *states)
{
    const int64_t bytes = floats * (int64_t)sizeof *states;
    if (!copies || !copies->are_wanted || nw_cluster_size(team) == 1) {
        nw_cluster_broadcast(team, states, bytes, 0);
        return;
    }
    const bool owns = nw_cluster_rank(team) == 0;
    uint64_t hash = owns ? hash_of(states, floats) : 0;
    nw_cluster_broadcast(team, &hash, sizeof hash, 0);
    team_copy *copy = owns ? NULL : place_of(copies, stream, window, floats);
    const bool is_current = copy && copy->states && copy->hash == hash;
    int64_t lacking = !owns && !is_current;
    nw_cluster_sum(team, &lacking, 1);
    if (lacking)
        nw_cluster_broadcast(team, states, bytes, 0);
    else if (is_current)
        nw_copy_threaded(states, copy->states, bytes);
    if (!copy || is_current)
        return;
    copy->states = copy->states ? copy->states : nw_alloc(floats, sizeof *states);
    copy->hash = hash;
    if (copy->states)
        nw_copy_threaded(copy->states, states, bytes);
}

void nw_team_copies_free(nw_team_copies *copies)
{
    for (int64_t at = 0; at < copies->count; at++)
        nw_free(copies->copies[at].states);
    nw_free(copies->copies);
    *copies = (nw_team_copies){0};
}
