#include "sweep/sweep.h"

#include <math.h>
#include <omp.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/numbers.h"
#include "base/stop.h"
#include "method/rows.h"
#include "sweep/announce.h"
#include "sweep/disk.h"
#include "sweep/embed.h"

static void prepare_sweep(nw_sweep *sweep, nw_cluster *cluster, const nw_sweep_options *options)
{
    *sweep = (nw_sweep){.cluster = cluster,
                        .options = options,
                        .coordinates = nw_cluster_rank(cluster) == 0,
                        .model = &sweep->loader.model,
                        .config = &sweep->loader.model.config,
                        .extent = {.ranks = nw_cluster_size(cluster),
                                   .threads = omp_get_max_threads(),
                                   .precision = options->precision,
                                   .ranks_sharing_memory = nw_cluster_fewest_sharing_memory(cluster)}};
    nw_meter_enter(&sweep->meter, NW_PHASE_PREPARE);
    nw_note_memory_rules(cluster, options, &sweep->extent);
}

nw_status nw_sweep_open(nw_sweep *sweep, nw_cluster *cluster, const nw_sweep_options *options,
                        const char *model)
{
    prepare_sweep(sweep, cluster, options);
    return nw_loader_open(cluster, model, &sweep->loader);
}

nw_status nw_sweep_open_served(nw_sweep *sweep, nw_cluster *cluster, const nw_sweep_options *options,
                               const char *model, const char *original)
{
    prepare_sweep(sweep, cluster, options);
    return nw_loader_open_served(cluster, model, original, &sweep->loader);
}

void nw_sweep_drop_streams(nw_sweep *sweep)
{
    for (int stream = 0; stream < NW_STREAMS; stream++) {
        nw_states_free(&sweep->streams[stream]);
        nw_states_free(&sweep->routed[stream]);
    }
    nw_kept_inputs_free(&sweep->kept);
    nw_team_copies_free(&sweep->team_copies);
}

void nw_sweep_close(nw_sweep *sweep)
{
    nw_loader_close(&sweep->loader);
    nw_block_free(&sweep->block);
    nw_sweep_drop_streams(sweep);
    free(sweep->ids);
    free(sweep->picked.by_text);
    *sweep = (nw_sweep){0};
}

nw_status nw_sweep_new_states(nw_sweep *sweep, int64_t windows, int64_t token_floats, nw_states *states)
{
    const int64_t floats = sweep->extent.length * token_floats,
                  bytes = nw_max(floats * (int64_t)sizeof(float), 1);
    const nw_status status =
        nw_states_create(sweep->cluster, windows, floats, sweep->budget.resident_bytes / bytes,
                         sweep->options->scratch, states);
    sweep->budget.resident_bytes -= states->resident * bytes;
    return status;
}

/* Each NUMA domain gets a copy of what a node's ranks share, if the job gives up nothing else for that. */
static void share_by_domain(const nw_sweep *sweep, nw_needs needs, int64_t limit, nw_budget *budget)
{
    nw_extent extent = sweep->extent;
    extent.ranks_sharing_memory = nw_cluster_fewest_in_domain(sweep->cluster);
    if (extent.ranks_sharing_memory == 0)
        return;
    nw_budget own = {0};
    const bool has_room =
        nw_budget_fit(sweep->model, &extent, needs, limit, sweep->options->memory > 0, &own) == NW_OK &&
        own.reads_ahead == budget->reads_ahead && own.uses_teams == budget->uses_teams &&
        own.scratch <= budget->scratch && own.kept_bytes >= budget->kept_bytes &&
        own.team_copies_bytes >= budget->team_copies_bytes;
    if (nw_cluster_share_by_domain(sweep->cluster, has_room))
        *budget = own;
    else
        nw_log("each node holds its weights once, since a copy for each NUMA domain needs more memory");
}

nw_status nw_sweep_fit(nw_sweep *sweep, nw_needs needs)
{
    const nw_extent *extent = &sweep->extent;
    nw_budget budget;
    int64_t limit = nw_memory_limit(sweep->cluster, sweep->options);
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_budget_fit(sweep->model, extent, needs, limit,
                                                          sweep->options->memory > 0, &budget)));
    share_by_domain(sweep, needs, limit, &budget);
    sweep->loader.reads_ahead = budget.reads_ahead;
    sweep->budget = budget;
    sweep->kept.bytes = budget.kept_bytes;
    sweep->team_copies.are_wanted = needs.team_copies > 0;
    sweep->team_copies.bytes = budget.team_copies_bytes;
    nw_status status = NW_OK;
    for (int stream = 0; stream < NW_STREAMS && status == NW_OK; stream++)
        status = nw_sweep_new_states(sweep, extent->windows[stream], sweep->config->state_width,
                                     &sweep->streams[stream]);
    for (int stream = 0; stream < NW_STREAMS && status == NW_OK && sweep->config->mixture.routed; stream++)
        status = nw_sweep_new_states(sweep, extent->windows[stream], nw_routed_floats(sweep->config),
                                     &sweep->routed[stream]);
    return nw_cluster_agree(sweep->cluster, status);
}

static void save_or_load(nw_sweep *sweep, nw_checkpoint *checkpoint)
{
    for (int stream = 0; stream < NW_STREAMS; stream++)
        nw_checkpoint_states(checkpoint, &sweep->streams[stream]);
    for (int stream = 0; stream < NW_STREAMS && sweep->at.has_routed; stream++)
        nw_checkpoint_states(checkpoint, &sweep->routed[stream]);
    if (checkpoint->status == NW_OK && sweep->step->checkpoint)
        sweep->step->checkpoint(sweep, sweep->step->self, checkpoint);
}

nw_status nw_sweep_save(nw_sweep *sweep)
{
    nw_phase interrupted = nw_meter_enter(&sweep->meter, NW_PHASE_CHECKPOINT);
    const double start = nw_now();
    /* A checkpoint must never be ahead of the shards. */
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_loader_wait(&sweep->loader)));
    nw_checkpoint checkpoint;
    nw_checkpoint_begin(&checkpoint, sweep->cluster, sweep->checkpoint_path, sweep->identity, false);
    nw_checkpoint_bytes(&checkpoint, &sweep->at, sizeof sweep->at);
    save_or_load(sweep, &checkpoint);
    sweep->unsaved = false;
    const int64_t bytes = checkpoint.file.size;
    nw_status status = nw_checkpoint_end(&checkpoint);
    if (status == NW_OK && sweep->coordinates) {
        nw_job_record_note_checkpoint(sweep->record);
        nw_log("checkpoint in block %lld: %s to %s, in %s", (long long)nw_sweep_shape(sweep)->index + 1,
               nw_bytes_text(bytes).text, sweep->checkpoint_path, nw_duration_text(nw_now() - start).text);
    }
    sweep->checkpoint_due = nw_now() + sweep->options->checkpoint_every;
    nw_meter_enter(&sweep->meter, interrupted);
    return status;
}

/* A checkpoint is of no use beyond a shard that has since been lost. */
static nw_status check_position(const nw_sweep *sweep)
{
    const nw_position *at = &sweep->at;
    if (at->block < 0 || at->block > sweep->config->blocks)
        return nw_fail(NW_BAD_INPUT, "the checkpoint is not of this model");
    for (int64_t block = 0; block < at->block + (at->replaying != 0); block++)
        if (sweep->makes_store && !sweep->finished[block])
            return nw_fail(NW_BAD_INPUT, "the checkpoint lies past block %lld, which must be redone",
                           (long long)block + 1);
    return NW_OK;
}

/* Only bad contents make the job start over. A checkpoint that cannot be read now may be read later. */
static nw_status load_checkpoint(nw_sweep *sweep, bool *resumed)
{
    bool exists = false;
    NW_TRY(nw_cluster_agree(
        sweep->cluster, sweep->checkpoint_path ? nw_path_exists(sweep->checkpoint_path, &exists) : NW_OK));
    nw_cluster_broadcast(sweep->cluster, &exists, sizeof exists, 0);
    if (!exists)
        return NW_OK;
    nw_checkpoint checkpoint;
    nw_checkpoint_begin(&checkpoint, sweep->cluster, sweep->checkpoint_path, sweep->identity, true);
    nw_checkpoint_bytes(&checkpoint, &sweep->at, sizeof sweep->at);
    if (checkpoint.status == NW_OK && nw_checkpoint_note(&checkpoint, check_position(sweep)))
        save_or_load(sweep, &checkpoint);
    const nw_status status = nw_checkpoint_end(&checkpoint);
    *resumed = status == NW_OK;
    if (*resumed)
        nw_log("resuming from the checkpoint in block %lld", (long long)nw_sweep_shape(sweep)->index + 1);
    if (status != NW_BAD_INPUT)
        return status;
    nw_warn("%s; the unfinished part of the job is redone", nw_message());
    sweep->at = (nw_position){0};
    if (sweep->step->reset)
        sweep->step->reset(sweep->step->self);
    return NW_OK;
}

static double seconds_left(const nw_sweep *sweep)
{
    const double back = sweep->step->back_seconds;
    if (sweep->at.backward)
        return back * ((double)sweep->at.block + fmax(1 - sweep->at.spent, 0));
    double left = back * (double)sweep->end;
    for (int64_t block = sweep->at.block; block < sweep->end; block++)
        left += (sweep->finished[block] ? sweep->step->replay_seconds : sweep->step->block_seconds) *
                (block == sweep->at.block ? fmax(1 - sweep->at.spent, 0) : 1);
    return left;
}

static void show_progress(nw_sweep *sweep, const char *doing)
{
    nw_meter_show(&sweep->meter, seconds_left(sweep),
                  (sweep->step->block_seconds + sweep->step->back_seconds) * (double)sweep->config->blocks,
                  nw_sweep_shape(sweep)->index, sweep->config->blocks,
                  sweep->at.replaying ? "replaying" : doing);
}

nw_status nw_sweep_safe_point(nw_sweep *sweep, nw_status status, double share, const char *doing)
{
    NW_TRY(nw_cluster_agree(sweep->cluster, status));
    sweep->at.spent += share;
    sweep->unsaved = true;
    nw_job_record_tick(sweep->record);
    if (sweep->coordinates && doing)
        show_progress(sweep, doing);
    bool due = nw_now() >= sweep->checkpoint_due;
    if (sweep->resumes)
        nw_cluster_broadcast(sweep->cluster, &due, sizeof due, 0);
    return sweep->resumes && due ? nw_sweep_save(sweep) : NW_OK;
}

const nw_block_shape *nw_sweep_shape(const nw_sweep *sweep)
{
    return &sweep->model->blocks[nw_min(sweep->at.block, sweep->config->blocks - 1)];
}

bool nw_sweep_goes_on(const nw_sweep *sweep)
{
    return sweep->at.block + 1 < sweep->config->blocks || sweep->step->wants_final_states;
}

void nw_sweep_next_stage(nw_sweep *sweep)
{
    sweep->at.stage++;
    sweep->at.window = sweep->at.experts_done = 0;
    memset(sweep->at.batches_added, 0, sizeof sweep->at.batches_added);
}

/* `next` is the block that follows on this way, or -1. */
static nw_status visit_block(nw_sweep *sweep, int64_t next, nw_status (*run)(nw_sweep *, void *))
{
    nw_meter_enter(&sweep->meter, NW_PHASE_LOAD);
    NW_TRY(nw_agree_to_go_on(sweep->cluster, NULL));
    if (sweep->coordinates)
        show_progress(sweep, "loading");
    NW_TRY(nw_load_block(&sweep->loader, sweep->at.block, next, &sweep->block));
    sweep->at.replaying = sweep->finished[sweep->at.block];
    nw_meter_enter(&sweep->meter, NW_PHASE_CALIBRATE);
    NW_TRY(run(sweep, sweep->step->self));
    nw_block_free(&sweep->block);
    return NW_OK;
}

static nw_status walk(nw_sweep *sweep)
{
    const nw_step *step = sweep->step;
    nw_position *at = &sweep->at;
    for (; !at->backward && at->block < sweep->end; *at = (nw_position){.block = at->block + 1})
        NW_TRY(visit_block(sweep, at->block + 1 < sweep->end ? at->block + 1 : -1, step->run_block));
    NW_TRY(step->run_end && !at->backward ? step->run_end(sweep, step->self) : NW_OK);
    if (step->run_back && !at->backward) {
        *at = (nw_position){.block = sweep->end - 1, .backward = true};
        NW_TRY(nw_sweep_safe_point(sweep, NW_OK, 0, NULL));
    }
    for (; at->backward && at->block >= 0; *at = (nw_position){.block = at->block - 1, .backward = true})
        NW_TRY(visit_block(sweep, at->block - 1, step->run_back));
    at->block = nw_max(at->block, 0);
    return NW_OK;
}

nw_status nw_sweep_run(nw_sweep *sweep, const nw_step *step)
{
    sweep->step = step;
    sweep->resumes = sweep->checkpoint_path != NULL;
    nw_cluster_broadcast(sweep->cluster, &sweep->resumes, sizeof sweep->resumes, 0);
    sweep->end = sweep->config->blocks;
    while (!step->run_end && sweep->end > 0 && sweep->finished[sweep->end - 1])
        sweep->end--;
    if (sweep->end == 0)
        return NW_OK;
    nw_announce(sweep);
    bool resumed = false;
    NW_TRY(load_checkpoint(sweep, &resumed));
    if (seconds_left(sweep) > NW_LONG_SECONDS)
        nw_log("this will take about %s", nw_duration_text(seconds_left(sweep)).text);
    NW_TRY(nw_cluster_agree(sweep->cluster,
                            sweep->checkpoint_path ? nw_check_disk(sweep, seconds_left(sweep)) : NW_OK));
    if (!resumed)
        NW_TRY(nw_embed(sweep));
    sweep->checkpoint_due = nw_now() + sweep->options->checkpoint_every;

    nw_status status = walk(sweep);
    nw_progress_end();
    nw_meter_enter(&sweep->meter, NW_PHASE_WRITE);
    /* A failure in the background shows up as a stop, and a finished block is written whatever has happened.
     */
    nw_status settled = nw_loader_wait(&sweep->loader);
    status = nw_cluster_agree(sweep->cluster, settled == NW_OK ? status : settled);
    if (status != NW_STOPPED)
        return status;
    if (sweep->resumes && sweep->unsaved)
        NW_TRY(nw_sweep_save(sweep));
    return nw_fail(NW_STOPPED, "stopped on request in block %lld of %lld; %s",
                   (long long)nw_sweep_shape(sweep)->index + 1, (long long)sweep->config->blocks,
                   sweep->resumes ? nw_stop_advice() : "run the same command again");
}
