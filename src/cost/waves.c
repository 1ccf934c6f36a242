#include "cost/waves.h"

/* A stop loses the matrices under way, and teams gain little on long ones. */
#define LONGEST_WAVE_SECONDS 120.0
/* Measured on two ranks: each step lasts as long as the rank that is slower just then. */
#define LOCKSTEP_COST 1.08

double nw_work_seconds(const nw_matrix_work *work, int ranks)
{
    return work->divided / ranks * (ranks > 1 && work->suits_team ? LOCKSTEP_COST : 1) + work->repeated;
}

static int slowest_team(const nw_matrix_work *work, const nw_wave *wave)
{
    int slowest = 0;
    for (int team = 1; team < wave->count; team++)
        if (nw_work_seconds(&work[wave->matrices[team]], wave->ranks[team]) >
            nw_work_seconds(&work[wave->matrices[slowest]], wave->ranks[slowest]))
            slowest = team;
    return slowest;
}

/* Each team starts with one rank, and the others go one by one to the slowest. */
static void share_out_ranks(const nw_matrix_work *work, int ranks, nw_wave *wave)
{
    for (int team = 0; team < wave->count; team++)
        wave->ranks[team] = 1;
    for (int spare = ranks - wave->count; spare > 0; spare--)
        wave->ranks[slowest_team(work, wave)]++;
    int slowest = slowest_team(work, wave);
    wave->seconds = nw_work_seconds(&work[wave->matrices[slowest]], wave->ranks[slowest]);
}

/* Lists the waiting matrices that suit teams, the largest first. */
static nw_wave by_size(const nw_matrix_work *work, int matrices)
{
    nw_wave all = {0};
    for (int matrix = 0; matrix < matrices && all.count < NW_MAX_TEAMS; matrix++) {
        if (!work[matrix].waits || !work[matrix].suits_team)
            continue;
        int at = all.count++;
        for (; at > 0 && work[all.matrices[at - 1]].divided < work[matrix].divided; at--)
            all.matrices[at] = all.matrices[at - 1];
        all.matrices[at] = matrix;
    }
    return all;
}

/* As many of the largest matrices as save the most time over taking them one by one. */
static nw_wave best_wave(const nw_matrix_work *work, int matrices, int ranks)
{
    nw_wave all = by_size(work, matrices), best = {0};
    double one_by_one = 0, best_saving = 0;
    for (int count = 1; count <= all.count && count <= ranks; count++) {
        nw_wave wave = all;
        wave.count = count;
        share_out_ranks(work, ranks, &wave);
        one_by_one += nw_work_seconds(&work[all.matrices[count - 1]], ranks);
        if (count == 1 || (one_by_one - wave.seconds > best_saving && wave.seconds <= LONGEST_WAVE_SECONDS)) {
            best = wave;
            best_saving = one_by_one - wave.seconds;
        }
    }
    return best;
}

nw_wave nw_next_wave(nw_matrix_work *work, int matrices, int ranks, bool teams)
{
    int first = 0;
    while (first < matrices && !work[first].waits)
        first++;
    if (first == matrices)
        return (nw_wave){0};
    nw_wave wave = {1, {first}, {ranks}, nw_work_seconds(&work[first], ranks)};
    if (teams && ranks > 1 && work[first].suits_team)
        wave = best_wave(work, matrices, ranks);
    for (int team = 0; team < wave.count; team++)
        work[wave.matrices[team]].waits = false;
    return wave;
}
