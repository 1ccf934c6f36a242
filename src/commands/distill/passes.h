/* Windows through the whole student, and back. The ranks form teams, one for each window of a batch as far as
 * they go, and every part comes to all of them in turn. Calls are collective and agree on their status,
 * unless marked local. */
#pragma once

#include "commands/distill/student.h"
#include "model/block_gains.h"

/* What memory may save from being worked out twice. No bit depends on it. */
typedef struct {
    int64_t tapes; /* of the last blocks, and at least 1; the first of them serves the earlier blocks too */
    bool keeps_logits;
} nw_reuse;

typedef struct {
    nw_workspace *tape;
    float *input; /* [length, state_width] */
} nw_kept_tape;

typedef struct {
    nw_student *student;
    const nw_sweep *sweep; /* the teacher's, with its final states */
    nw_reuse reuse;
    nw_kept_tape *tapes;
    nw_gain_room *gain_room;
    nw_divergence *divergence;
    float *states, *teacher_states, *gradient; /* [length, state_width] each */
    int64_t *sums, *earlier_sums;              /* [most_gains] each */

    nw_outer_values outers[NW_ROLES_IN_DISTILLING];
    int teams, team_size;
    int own_team; /* a rank that is left over has the number of teams */
    nw_cluster *team;
} nw_passes;

/* Local. Takes the buffers from `pool`, which may only count. */
nw_passes nw_lay_out_passes(nw_student *student, const nw_extent *extent, nw_reuse reuse, nw_pool *pool);

/* Local. How many teams there are, and how many ranks each has. */
int nw_team_count(const nw_extent *extent, int64_t batch);
int nw_team_size(const nw_extent *extent, int64_t batch);

/* Forms the teams, and reads both models' outer values. Ending is local, and due whatever the status. */
nw_status nw_begin_passes(nw_passes *passes, nw_sweep *teacher, nw_loader *student, int64_t batch);
void nw_end_passes(nw_passes *passes);

/* The mean KL divergence of the student, with its present gains, over the tokens of windows[count]. */
nw_status nw_score_windows(nw_passes *passes, const int64_t *windows, int64_t count, double *divergence);

/* The same, and NW_SHELF_SUMS receives the gradient of their sum. In that, a window counts for less if its
 * divergence is far above the `usual` one. */
nw_status nw_find_gradient(nw_passes *passes, const int64_t *windows, int64_t count, double usual,
                           double *divergence);
