#include "commands/distill/passes.h"

#include "base/recycling.h"

nw_passes nw_lay_out_passes(nw_student *student, const nw_extent *extent, nw_reuse reuse, nw_pool *pool)
{
    const nw_model *model = student->models[NW_STUDENT];
    const nw_config *config = &model->config;
    const int64_t length = extent->length, floats = length * config->state_width;
    nw_passes passes = {.student = student,
                        .reuse = reuse,
                        .tapes = NW_NEW(pool, nw_kept_tape, reuse.tapes),
                        .gain_room = nw_gain_room_create(model->blocks, config->blocks, length,
                                                         extent->threads, extent->precision, pool),
                        .divergence = nw_divergence_create(config, length, extent->threads, extent->precision,
                                                           reuse.keeps_logits, pool),
                        .states = NW_NEW(pool, float, floats),
                        .teacher_states = NW_NEW(pool, float, floats),
                        .gradient = NW_NEW(pool, float, floats),
                        .sums = NW_NEW(pool, int64_t, student->most_gains),
                        .earlier_sums = NW_NEW(pool, int64_t, student->most_gains)};
    for (int64_t at = 0; at < reuse.tapes; at++) {
        const nw_kept_tape kept = {
            nw_light_tape_create(config, length, extent->threads, extent->precision, pool),
            NW_NEW(pool, float, floats)};
        if (passes.tapes)
            passes.tapes[at] = kept;
    }
    return passes;
}

int nw_team_count(const nw_extent *extent, int64_t batch)
{
    return (int)nw_min(extent->ranks, batch);
}

int nw_team_size(const nw_extent *extent, int64_t batch)
{
    return (int)nw_min(extent->ranks / nw_team_count(extent, batch), nw_panel_count(extent->length));
}

nw_status nw_begin_passes(nw_passes *passes, nw_sweep *teacher, nw_loader *student, int64_t batch)
{
    const int rank = nw_cluster_rank(teacher->cluster), size = nw_team_size(&teacher->extent, batch);
    passes->sweep = teacher;
    passes->team_size = size;
    passes->teams = nw_team_count(&teacher->extent, batch);
    passes->own_team = rank < passes->teams * size ? rank / size : passes->teams;
    passes->team = nw_cluster_alone();
    if (size > 1)
        NW_TRY(nw_cluster_split(teacher->cluster, passes->own_team, rank, &passes->team));
    for (int64_t at = 0; at < passes->reuse.tapes; at++)
        nw_workspace_join(passes->tapes[at].tape, passes->team);
    NW_TRY(nw_load_outer_values(&teacher->loader, &passes->outers[NW_TEACHER]));
    return nw_load_outer_values(student, &passes->outers[NW_STUDENT]);
}

void nw_end_passes(nw_passes *passes)
{
    if (passes->team && passes->team != nw_cluster_alone())
        nw_cluster_rejoin(passes->team);
    for (int model = 0; model < NW_ROLES_IN_DISTILLING; model++)
        nw_pool_free(&passes->outers[model].pool);
}

/* One window for each of some teams. */
typedef struct {
    nw_passes *passes;
    const int64_t *windows;
    int64_t count;
    bool works; /* this rank's team has one */
    bool trains;
    bool is_first; /* of its step */
    double usual;  /* divergence of a token */
    float weight;  /* of this team's window in the gradient, once it has gone forward */
} round_of_windows;

static nw_status agree(const round_of_windows *round, nw_status status)
{
    return nw_cluster_agree(round->passes->sweep->cluster, status);
}

/* From the ranks that keep the windows. The gradient's buffer is free meanwhile. */
static nw_status hand_out(const round_of_windows *round, const nw_states *kept, float *states)
{
    const nw_passes *passes = round->passes;
    nw_cluster *cluster = passes->sweep->cluster;
    const int64_t bytes = kept->floats * (int64_t)sizeof *states;
    for (int64_t team = 0; team < round->count; team++) {
        const int64_t window = round->windows[team];
        const int from = (int)(window % kept->ranks), to = (int)(team * passes->team_size);
        float *buffer = kept->rank == to ? states : passes->gradient;
        NW_TRY(agree(round, kept->rank == from ? nw_states_get(kept, window, buffer) : NW_OK));
        if (from != to)
            nw_cluster_move(cluster, buffer, bytes, from, to);
    }
    if (round->works)
        nw_cluster_broadcast(passes->team, states, bytes, 0);
    return NW_OK;
}

static int64_t first_kept_block(const nw_passes *passes)
{
    return passes->sweep->config->blocks - passes->reuse.tapes;
}

static const nw_kept_tape *tape_of(const round_of_windows *round, int64_t block)
{
    return &round->passes->tapes[round->trains ? nw_max(block - first_kept_block(round->passes), 0) : 0];
}

/* From the tape's input to the passes' states. */
static nw_status run_tape(const round_of_windows *round, const nw_kept_tape *kept)
{
    const nw_passes *passes = round->passes;
    const nw_sweep *sweep = passes->sweep;
    nw_tape_set_positions(kept->tape, sweep->positions ? sweep->positions + round->windows[passes->own_team] *
                                                                                sweep->extent.length
                                                       : NULL);
    return nw_tape_forward(kept->tape, &passes->student->part, kept->input, passes->states);
}

static nw_status block_forward(const round_of_windows *round, int64_t block)
{
    const nw_passes *passes = round->passes;
    nw_states *inputs = &passes->student->shelves[NW_SHELF_INPUTS];
    const nw_kept_tape *kept = tape_of(round, block);
    nw_copy_threaded(kept->input, passes->states, inputs->floats * (int64_t)sizeof(float));
    if (round->trains && block < first_kept_block(passes))
        NW_TRY(nw_cluster_agree(passes->team, nw_states_put(inputs, block, kept->input)));
    return run_tape(round, kept);
}

static nw_status block_backward(const round_of_windows *round, int64_t block)
{
    const nw_passes *passes = round->passes;
    const nw_kept_tape *kept = tape_of(round, block);
    if (block < first_kept_block(passes)) {
        NW_TRY(nw_cluster_agree(
            passes->team, nw_states_get(&passes->student->shelves[NW_SHELF_INPUTS], block, kept->input)));
        NW_TRY(run_tape(round, kept));
    }
    return nw_gains_backward(passes->gain_room, kept->tape, &passes->student->part, passes->gradient,
                             passes->sums);
}

static nw_status over_heads(const round_of_windows *round,
                            nw_status (*add)(nw_divergence *, const nw_tensor *, int64_t))
{
    nw_student *student = round->passes->student;
    for (int64_t slice = 0; slice < student->slices; slice++) {
        NW_TRY(nw_fetch_heads(student, slice));
        NW_TRY(agree(round, round->works
                                ? add(round->passes->divergence, student->heads, slice * student->slice_rows)
                                : NW_OK));
    }
    return NW_OK;
}

/* Among the team. A window that either model has lost its way in, as after a first token that makes no
 * attention sink, has a gradient many times the others', which mends nothing else. */
static float weight_of_window(const round_of_windows *round, nw_exact_sum own)
{
    const double outlying = 2;
    nw_cluster_sum_exact(round->passes->team, &own, 1);
    const double excess =
        nw_exact_value(&own) / (double)round->passes->sweep->extent.length / (outlying * round->usual);
    return round->usual > 0 && excess > 1 ? (float)(1 / (excess * excess)) : 1;
}

static nw_status go_forward(round_of_windows *round, nw_exact_sum *total)
{
    nw_passes *passes = round->passes;
    nw_student *student = passes->student;
    NW_TRY(hand_out(round, &student->shelves[NW_SHELF_EMBEDDINGS], passes->states));
    NW_TRY(hand_out(round, passes->sweep->streams, passes->teacher_states));
    for (int64_t block = 0; block + 1 < student->parts; block++) {
        NW_TRY(nw_fetch_part(student, block, NW_SHELF_GAINS));
        NW_TRY(agree(round, round->works ? block_forward(round, block) : NW_OK));
    }
    NW_TRY(nw_fetch_part(student, student->parts - 1, NW_SHELF_GAINS));
    nw_change_outer(student->models[NW_STUDENT], NW_FINAL_NORM, student->part.tensors,
                    &passes->outers[NW_STUDENT]);
    const float *const states[NW_ROLES_IN_DISTILLING] = {passes->teacher_states, passes->states};
    NW_TRY(agree(round, round->works
                            ? nw_divergence_begin(passes->divergence, passes->team, passes->outers, states)
                            : NW_OK));
    NW_TRY(over_heads(round, nw_divergence_add));
    if (round->works) {
        nw_exact_sum own = {{0}};
        nw_divergence_total(passes->divergence, &own);
        nw_exact_merge(total, &own);
        round->weight = weight_of_window(round, own);
    }
    return NW_OK;
}

static nw_status keep_sums(const round_of_windows *round, int64_t part, int64_t count)
{
    const nw_passes *passes = round->passes;
    nw_states *kept = &passes->student->shelves[NW_SHELF_SUMS];
    const nw_range floats = {0, 2 * count};
    if (!round->is_first) {
        NW_TRY(nw_states_get_part(kept, part, floats, (float *)passes->earlier_sums));
        for (int64_t at = 0; at < count; at++)
            passes->sums[at] += passes->earlier_sums[at];
    }
    return nw_states_put_part(kept, part, floats, (const float *)passes->sums);
}

static nw_status part_backward(const round_of_windows *round, int64_t part)
{
    const nw_passes *passes = round->passes;
    return part + 1 < passes->student->parts
               ? block_backward(round, part)
               : nw_divergence_gradient(passes->divergence, round->weight, &passes->outers[NW_STUDENT],
                                        passes->states, passes->gradient, passes->sums);
}

static nw_status go_back(const round_of_windows *round)
{
    const nw_passes *passes = round->passes;
    nw_student *student = passes->student;
    NW_TRY(over_heads(round, nw_divergence_add_gradient));
    for (int64_t part = student->parts - 1; part >= 0; part--) {
        const int64_t count = nw_block_gain_count(nw_part_shape(student, part));
        memset(passes->sums, 0, (size_t)count * sizeof *passes->sums);
        NW_TRY(part + 1 < student->parts ? nw_fetch_part(student, part, NW_SHELF_GAINS) : NW_OK);
        NW_TRY(agree(round, round->works ? part_backward(round, part) : NW_OK));
        nw_cluster_sum(student->cluster, passes->sums, count);
        NW_TRY(agree(round, nw_is_home(student, part) ? keep_sums(round, part, count) : NW_OK));
    }
    return NW_OK;
}

static nw_status run_windows(round_of_windows all, double *divergence)
{
    nw_passes *passes = all.passes;
    nw_exact_sum total = {{0}};
    nw_status status = NW_OK;
    nw_begin_recycling();
    for (int64_t first = 0; first < all.count && status == NW_OK; first += passes->teams) {
        round_of_windows round = all;
        round.windows += first;
        round.count = nw_min(passes->teams, all.count - first);
        round.works = passes->own_team < round.count;
        round.is_first = first == 0;
        status = go_forward(&round, &total);
        if (status == NW_OK && round.trains)
            status = go_back(&round);
    }
    nw_end_recycling();
    NW_TRY(status);
    nw_cluster_sum_exact(passes->sweep->cluster, &total, 1);
    *divergence = nw_exact_value(&total) / (double)(all.count * passes->sweep->extent.length);
    return NW_OK;
}

nw_status nw_score_windows(nw_passes *passes, const int64_t *windows, int64_t count, double *divergence)
{
    return run_windows((round_of_windows){.passes = passes, .windows = windows, .count = count}, divergence);
}

nw_status nw_find_gradient(nw_passes *passes, const int64_t *windows, int64_t count, double usual,
                           double *divergence)
{
    return run_windows(
        (round_of_windows){
            .passes = passes, .windows = windows, .count = count, .trains = true, .usual = usual},
        divergence);
}
