#include "commands/eval/score.h"

#include <stdlib.h>

#include "base/hash.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "commands/eval/head.h"
#include "sweep/ids.h"
#include "sweep/rounds.h"

static nw_status run_block(nw_sweep *sweep, __attribute__((unused)) void *self)
{
    return nw_sweep_advance(sweep, (nw_advance){&sweep->block, 0, nw_last_site(&sweep->block), 0, 0, false},
                            1, "evaluating");
}

typedef struct {
    nw_sweep sweeps[2]; /* the model, and the one that it is compared against */
    nw_step steps[2];
    int models;
    const char *checkpoint_dir; /* NULL to keep none */
    nw_score_checkpoints *checkpoints;
    nw_sequences shared; /* owns its arrays, but for `ids` */
} scoring;

static nw_status share_copy(nw_cluster *cluster, const int32_t *original, int64_t count, int32_t **copy)
{
    if (nw_cluster_rank(cluster) == 0 && (*copy = malloc((size_t)count * 4 + 1)))
        memcpy(*copy, original, (size_t)count * 4);
    bool failed = nw_cluster_rank(cluster) == 0 && !*copy;
    return nw_broadcast_ids(cluster, failed ? nw_fail(NW_FAILED, "out of memory") : NW_OK, copy, count);
}

static nw_status compare_tokenizers(const scoring *work)
{
    char *texts[2] = {0};
    int64_t sizes[2] = {0};
    nw_status status = NW_OK;
    for (int model = 0; model < work->models && status == NW_OK; model++)
        status = nw_source_read_side_file(work->sweeps[model].loader.model.source, "tokenizer.json",
                                          &texts[model], &sizes[model]);
    if (texts[0] && texts[1] && strcmp(texts[0], texts[1]) != 0)
        nw_warn("--against %s has another tokenizer.json; both models are given the ids of the first",
                work->sweeps[1].model->path);
    free(texts[0]);
    free(texts[1]);
    return status;
}

static nw_status check_sequences(const scoring *work, const nw_sequences *sequences)
{
    int64_t count = sequences->windows * sequences->length;
    const nw_sweep *first = &work->sweeps[0], *last = &work->sweeps[work->models - 1];
    NW_TRY(nw_check_ids(first, sequences->ids, count));
    NW_TRY(nw_check_ids(first, sequences->targets, count));
    if (first->config->vocabulary != last->config->vocabulary)
        return nw_fail(NW_BAD_INPUT,
                       "--against %s has a vocabulary of %lld, but %s has %lld; they cannot be compared",
                       last->model->path, (long long)last->config->vocabulary, first->model->path,
                       (long long)first->config->vocabulary);
    for (int model = 0; model < work->models; model++)
        for (int64_t i = 0; i < count && work->sweeps[model].config->learned_positions; i++)
            if ((sequences->positions ? sequences->positions[i] : i % sequences->length) >=
                work->sweeps[model].config->context)
                return nw_fail(NW_BAD_INPUT, "%s has only %lld positions; give a smaller --seq-len",
                               nw_source_path(work->sweeps[model].loader.model.source),
                               (long long)work->sweeps[model].config->context);
    return work->models > 1 ? compare_tokenizers(work) : NW_OK;
}

static nw_status share_sequences(nw_cluster *cluster, const nw_sequences *sequences, scoring *work)
{
    bool coordinates = nw_cluster_rank(cluster) == 0;
    NW_TRY(nw_cluster_agree(cluster, coordinates ? check_sequences(work, sequences) : NW_OK));
    nw_sequences given = coordinates ? *sequences : (nw_sequences){0};
    int64_t facts[] = {given.windows, given.length, given.positions != NULL};
    nw_cluster_broadcast(cluster, facts, sizeof facts, 0);
    work->shared.windows = facts[0];
    work->shared.length = facts[1];
    int64_t count = facts[0] * facts[1];
    NW_TRY(share_copy(cluster, given.targets, count, &work->shared.targets));
    if (facts[2])
        NW_TRY(share_copy(cluster, given.positions, count, &work->shared.positions));
    for (int model = 0; model < work->models; model++) {
        nw_sweep *sweep = &work->sweeps[model];
        sweep->extent.windows[0] = work->shared.windows;
        sweep->extent.length = work->shared.length;
        sweep->positions = work->shared.positions;
        NW_TRY(share_copy(cluster, given.ids, count, &sweep->ids));
    }
    return NW_OK;
}

/* The file is named by all that decides the hidden states, so evaluations can share a folder. */
static nw_status name_checkpoint(nw_sweep *sweep, const char *folder, nw_score_checkpoints *checkpoints)
{
    int64_t facts[] = {sweep->extent.length, sweep->options->precision};
    size_t bytes = (size_t)(sweep->extent.windows[0] * sweep->extent.length) * sizeof *sweep->ids;
    uint64_t model = 0;
    NW_TRY(nw_source_fingerprint(sweep->loader.model.source, &model));
    sweep->identity =
        nw_hash(sweep->ids, bytes, nw_hash(facts, sizeof facts, model ^ sweep->model->original_config));
    if (sweep->positions)
        sweep->identity = nw_hash(sweep->positions, bytes, sweep->identity);
    char *path = nw_format("%s/eval-%s.checkpoint", folder, nw_hash_hex(sweep->identity).text);
    if (!path)
        return NW_FAILED;
    sweep->checkpoint_path = checkpoints->paths[checkpoints->count++] = path;
    NW_TRY(nw_make_folders(folder));
    return nw_check_writable(path);
}

void nw_score_checkpoints_close(nw_score_checkpoints *checkpoints, bool finished)
{
    for (int i = 0; i < checkpoints->count; i++) {
        if (finished && nw_remove_file(checkpoints->paths[i]) != NW_OK)
            nw_warn("%s", nw_message());
        free(checkpoints->paths[i]);
    }
    checkpoints->count = 0;
}

static nw_status run_model(scoring *work, int model)
{
    nw_sweep *sweep = &work->sweeps[model];
    bool names = sweep->coordinates && work->checkpoint_dir;
    NW_TRY(nw_cluster_agree(sweep->cluster,
                            names ? name_checkpoint(sweep, work->checkpoint_dir, work->checkpoints) : NW_OK));
    work->steps[model] =
        (nw_step){.run_block = run_block, .block_seconds = nw_forward_seconds(sweep->model, &sweep->extent)};
    NW_TRY(nw_sweep_run(sweep, &work->steps[model]));
    /* A stop may yet come in the other model, the head or the tasks. */
    return sweep->resumes && sweep->unsaved ? nw_sweep_save(sweep) : NW_OK;
}

nw_needs nw_scoring_needs(const nw_model *const *models, int count, const nw_extent *extent)
{
    nw_needs needs = {.work = nw_head_bytes(models, count, extent, true)};
    int64_t unshared = nw_head_bytes(models, count, extent, false);
    for (int model = 0; model < count; model++) {
        const nw_needs own = nw_forward_needs(models[model], extent);
        needs.work = nw_max(needs.work, own.work);
        needs.read_ahead = nw_max(needs.read_ahead, own.read_ahead);
        unshared = nw_max(unshared, own.work - own.shared);
    }
    needs.shared = needs.work - unshared;
    needs.work += nw_head_lasting_bytes(extent, count) + (count > 1 ? nw_model_records_bytes(models[1]) : 0);
    return needs;
}

void nw_add_lasting_states(nw_needs *needs, int64_t bytes)
{
    /* A budget adds a fiftieth to the work, which it did not when it made room for these. */
    needs->work += bytes - nw_ceil_div(bytes, 51);
}

static nw_status score(nw_cluster *cluster, const nw_job *job, const nw_sequences *sequences, scoring *work,
                       nw_scores *scores)
{
    for (int model = 0; model < work->models; model++)
        NW_TRY(model
                   ? nw_sweep_open(&work->sweeps[model], cluster, &job->sweep, job->eval.against)
                   : nw_sweep_open_served(work->sweeps, cluster, &job->sweep, job->model, job->eval.against));
    NW_TRY(share_sequences(cluster, sequences, work));

    const nw_model *models[] = {work->sweeps[0].model, work->sweeps[1].model};
    nw_needs needs = nw_scoring_needs(models, work->models, &work->sweeps->extent);
    for (int model = 0; model < work->models; model++) {
        nw_sweep *sweep = &work->sweeps[model];
        NW_TRY(nw_sweep_fit(sweep, needs));
        nw_add_lasting_states(&needs, 4 * (sweep->streams[0].resident * sweep->streams[0].floats +
                                           sweep->routed[0].resident * sweep->routed[0].floats));
    }
    for (int model = 0; model < work->models; model++)
        NW_TRY(run_model(work, model));
    const nw_scored_model scored[] = {{.sweep = &work->sweeps[0]}, {.sweep = &work->sweeps[1]}};
    return nw_head_score(scored, work->models, work->shared.windows, work->shared.targets, scores);
}

nw_status nw_score(nw_cluster *cluster, const nw_job *job, const nw_sequences *sequences,
                   nw_score_checkpoints *checkpoints, nw_scores *scores)
{
    scoring *state = nw_alloc(1, sizeof *state);
    if (nw_cluster_agree(cluster, state ? NW_OK : NW_FAILED) != NW_OK || !state) {
        nw_free(state);
        return NW_FAILED;
    }
    state->models = job->eval.against ? 2 : 1;
    state->checkpoint_dir = job->checkpoint_dir;
    state->checkpoints = checkpoints;
    nw_scores found = {0};
    nw_status status = score(cluster, job, sequences, state, &found);
    for (int model = 0; model < state->models; model++)
        nw_sweep_close(&state->sweeps[model]);
    free(state->shared.targets);
    free(state->shared.positions);
    nw_free(state);
    if (status == NW_OK && nw_cluster_rank(cluster) == 0)
        *scores = found;
    else
        nw_scores_free(&found);
    return status;
}

void nw_scores_free(nw_scores *scores)
{
    nw_free(scores->log_probabilities);
    nw_free(scores->divergences);
    nw_free(scores->agreements);
    *scores = (nw_scores){0};
}
