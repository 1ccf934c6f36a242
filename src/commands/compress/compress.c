/* `nowag compress`: checks all that it is given, then sweeps. */
#include "commands/compress/compress.h"
#include "allocate/measure.h"
#include "base/hash.h"
#include "base/log.h"
#include "calibrate/sinks.h"
#include "commands/commands.h"
#include "commands/compress/held_out.h"
#include "commands/compress/step.h"
#include "commands/compress/tables.h"
#include "sweep/ids.h"

/* A pruned store passes on the dense model behind it, which is the one to distill from. */
static json_t *origin_of(const nw_source *source, const json_t *settings)
{
    json_t *inherited = json_object_get(json_object_get(nw_source_manifest(source), "settings"), "origin");
    for (int64_t i = 0; json_is_string(inherited) && i < nw_source_count(source); i++)
        if (nw_source_entry(source, i)->layout.encoding == NW_SPARSE)
            return inherited;
    return json_object_get(settings, "model");
}

static nw_status describe_job(nw_sweep *sweep, nw_compression *compression, json_t *settings)
{
    const nw_job *job = compression->job;
    if (!job->recipe.stats)
        NW_TRY(nw_note_calibration(sweep, settings));
    NW_TRY(nw_note_model(sweep->loader.model.source, settings));
    const int64_t followed =
        compression->recipe.refines
            ? nw_followed_windows(job->recipe.refine_samples, sweep->picked.windows, sweep->extent.length)
            : 0;
    json_t *more =
        json_pack("{ss sO sI ss* so*}", "command", "compress", "origin",
                  origin_of(sweep->loader.model.source, settings), "seed", (json_int_t)job->sweep.seed,
                  "stats", job->recipe.stats ? nw_hash_hex(compression->imatrix_hash).text : NULL,
                  "refine-samples", followed ? json_integer(followed) : NULL);
    int failed = json_object_update(settings, more);
    json_decref(more);
    return failed ? nw_fail(NW_FAILED, "out of memory") : NW_OK;
}

/* A long job measures this CPU, so that its first estimate is worth having. All ranks do, to load it as the
 * job will. */
static nw_status choose_rates(const nw_sweep *sweep, nw_compressions *all)
{
    const double measuring_seconds = 0.5;
    int64_t blocks_left = 0;
    for (int64_t block = 0; block < sweep->config->blocks; block++)
        blocks_left += !sweep->finished[block];
    const bool is_long = nw_compress_step(sweep, all).block_seconds * (double)blocks_left > NW_LONG_SECONDS;
    for (nw_compression *own = all->items; is_long && own < all->items + all->count; own++)
        NW_TRY(nw_rates_measure(&own->job->recipe.settings, sweep->config, &sweep->extent, measuring_seconds,
                                &own->estimator.rates));
    return NW_OK;
}

static nw_status fit_measuring(const nw_sweep *sweep, const nw_compressions *all, const nw_job *job,
                               int64_t limit)
{
    const nw_extent extent = nw_measuring_extent(&job->recipe, &sweep->extent);
    nw_budget measuring, compressing;
    nw_extent unbounded = sweep->extent;
    unbounded.address_space = 0;
    NW_TRY(
        nw_budget_fit(sweep->model, &unbounded, nw_compressions_needs(all), INT64_MAX, false, &compressing));
    /* A refusal names a budget that works, so if the compression needs more, the refusal is left to that. */
    if (limit < compressing.minimum &&
        nw_measuring_budget(sweep->model, &extent, compressing.minimum, false, &measuring) == NW_OK)
        return NW_OK;
    return nw_measuring_budget(sweep->model, &extent, limit, job->sweep.memory > 0, &measuring);
}

/* Before the store is touched. */
static nw_status check_measuring(const nw_sweep *sweep, const nw_compressions *all, const nw_job *job)
{
    bool measures = sweep->coordinates && nw_needs_sensitivity(&job->recipe) && nw_may_measure(&job->recipe);
    nw_cluster_broadcast(sweep->cluster, &measures, sizeof measures, 0);
    if (!measures)
        return NW_OK;
    const int64_t limit = nw_memory_limit(sweep->cluster, sweep->options);
    return nw_cluster_agree(sweep->cluster, fit_measuring(sweep, all, job, limit));
}

static nw_status fit(nw_sweep *sweep, nw_compressions *all)
{
    const nw_extent *extent = &sweep->extent;
    const int64_t followed = extent->windows[NW_FOLLOWED_STREAM];
    NW_TRY(nw_sweep_fit(sweep, nw_compressions_needs(all)));
    nw_status status = nw_sweep_new_states(sweep, extent->shared_floats ? followed : 0, extent->shared_floats,
                                           &all->dense_results);
    for (int place = 0; place < all->count && status == NW_OK; place++)
        status = nw_sweep_new_states(sweep, extent->kept_floats ? followed : 0, extent->kept_floats,
                                     &all->items[place].statistics.drift);
    return nw_cluster_agree(sweep->cluster, status);
}

static nw_status allocate(nw_sweep *sweep, nw_compressions *all, nw_compression *compression)
{
    nw_sweep_drop_streams(sweep);
    nw_states_free(&all->dense_results);
    for (int place = 0; place < all->count; place++)
        nw_states_free(&all->items[place].statistics.drift);
    NW_TRY(nw_allocate(sweep, compression->output.store, &compression->allocation));
    return fit(sweep, all);
}

/* What is left to do after the blocks. Tables are written once the result has been scored. */
static nw_status choose_end(const nw_sweep *sweep, nw_compression *compression)
{
    const nw_store *store = compression->output.store;
    json_t *scores = NULL;
    NW_TRY(nw_cluster_agree(sweep->cluster,
                            sweep->coordinates
                                ? nw_store_read_record(nw_store_path(store), NW_RECORD_HELD_OUT, &scores)
                                : NW_OK));
    struct {
        bool tables, scores;
    } lacks = {sweep->coordinates && !nw_store_has_shard(store, NW_SHARD_REST),
               sweep->coordinates && sweep->extent.held_out > 0 && !scores && !nw_store_complete(store) &&
                   !nw_compresses_tables(&compression->recipe)};
    json_decref(scores);
    nw_cluster_broadcast(sweep->cluster, &lacks, sizeof lacks, 0);
    compression->run_end = lacks.tables ? nw_compress_tables : lacks.scores ? nw_score_held_out : NULL;
    return NW_OK;
}

static nw_status open_output(nw_sweep *sweep, nw_compression *compression)
{
    const nw_job *job = compression->job;
    json_t *settings = nw_recipe_json(&job->recipe);
    nw_status status = nw_cluster_agree(
        sweep->cluster, sweep->coordinates ? describe_job(sweep, compression, settings) : NW_OK);
    if (status == NW_OK)
        status = nw_output_open(sweep, job, settings,
                                nw_compresses_tables(&compression->recipe) ? NULL : sweep->model, NULL,
                                &compression->output);
    json_decref(settings);
    return status;
}

/* The last store to be opened keeps the sweep's checkpoint. A block is finished once every store has it. */
static nw_status open_outputs(nw_sweep *sweep, nw_compressions *all)
{
    bool lacking[NW_MAX_BLOCKS] = {0};
    uint64_t identity = all->importance_folder != NULL;
    for (nw_compression *own = all->items; own < all->items + all->count; own++) {
        NW_TRY(open_output(sweep, own));
        NW_TRY(nw_needs_sensitivity(&own->job->recipe) ? allocate(sweep, all, own) : NW_OK);
        NW_TRY(choose_end(sweep, own));
        identity = nw_hash(&sweep->identity, sizeof sweep->identity, identity);
        for (int64_t block = 0; block < sweep->config->blocks; block++)
            lacking[block] |= !sweep->finished[block];
    }
    for (int64_t block = 0; block < sweep->config->blocks; block++)
        sweep->finished[block] = !lacking[block];
    sweep->identity = identity;
    return NW_OK;
}

static nw_status compress(nw_sweep *sweep, nw_compressions *all, json_t **results)
{
    NW_TRY(nw_compressions_prepare(sweep, true, all));
    for (int place = 0; place < all->count; place++)
        NW_TRY(check_measuring(sweep, all, all->items[place].job));
    NW_TRY(fit(sweep, all));
    if (sweep->coordinates && nw_has_prediction_block(&sweep->loader.model))
        nw_log("the prediction block after the last block is never run, and is kept as it is");
    NW_TRY(open_outputs(sweep, all));
    NW_TRY(nw_add_sink_tokens(sweep, sweep->extent.windows[NW_FOLLOWED_STREAM]));
    /* The settings do not cover the windows that are held out, and a checkpoint has their states. */
    sweep->identity =
        nw_hash(sweep->ids, (size_t)(sweep->extent.held_out * sweep->extent.length) * sizeof *sweep->ids,
                sweep->identity);
    NW_TRY(nw_cluster_agree(sweep->cluster, choose_rates(sweep, all)));
    const nw_step step = nw_compress_step(sweep, all);
    NW_TRY(nw_sweep_run(sweep, &step));
    for (int place = 0; place < all->count; place++)
        NW_TRY(nw_output_finish(sweep, &all->items[place].output, &results[place]));
    return NW_OK;
}

nw_status nw_compress_together(nw_cluster *cluster, const nw_job *jobs, int count,
                               const char *importance_folder, json_t **results)
{
    nw_sweep sweep;
    nw_compressions all = {0};
    nw_status status = nw_sweep_open(&sweep, cluster, &jobs->sweep, jobs->model);
    if (status == NW_OK)
        status = nw_cluster_agree(cluster, nw_compressions_create(jobs, count, &all));
    all.importance_folder = importance_folder;
    if (status == NW_OK)
        status = compress(&sweep, &all, results);
    nw_sweep_close(&sweep);
    nw_compressions_free(&all);
    return status;
}

nw_status nw_compress(nw_cluster *cluster, const nw_job *job, json_t **result)
{
    NW_TRY(nw_compress_together(cluster, job, 1, NULL, result));
    if (json_object_get(json_object_get(*result, "settings"), "refine-samples"))
        nw_report_held_out(NULL, *result);
    return NW_OK;
}
