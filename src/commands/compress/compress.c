/* `nowag compress`: checks all that it is given, then sweeps. */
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
static nw_status choose_rates(const nw_sweep *sweep, nw_compression *compression)
{
    const double measuring_seconds = 0.5;
    int64_t blocks_left = 0;
    for (int64_t block = 0; block < sweep->config->blocks; block++)
        blocks_left += !sweep->finished[block];
    bool is_long = nw_compress_step(sweep, compression).block_seconds * (double)blocks_left > NW_LONG_SECONDS;
    if (!is_long)
        return NW_OK;
    return nw_rates_measure(&compression->job->recipe.settings, sweep->config, &sweep->extent,
                            measuring_seconds, &compression->estimator.rates);
}

/* Before the store is touched. */
static nw_status check_measuring(const nw_sweep *sweep, const nw_job *job)
{
    bool measures = sweep->coordinates && nw_needs_sensitivity(&job->recipe) && nw_may_measure(&job->recipe);
    nw_cluster_broadcast(sweep->cluster, &measures, sizeof measures, 0);
    if (!measures)
        return NW_OK;
    const nw_extent extent = nw_measuring_extent(&job->recipe, &sweep->extent);
    const int64_t limit = nw_memory_limit(sweep->cluster, sweep->options);
    nw_budget budget;
    return nw_cluster_agree(
        sweep->cluster, nw_measuring_budget(sweep->model, &extent, limit, job->sweep.memory > 0, &budget));
}

static nw_status fit(nw_sweep *sweep, nw_compression *compression)
{
    const nw_extent *extent = &sweep->extent;
    NW_TRY(nw_sweep_fit(sweep, nw_compression_needs(compression)));
    return nw_cluster_agree(sweep->cluster,
                            nw_sweep_new_states(sweep,
                                                extent->kept_floats ? extent->windows[NW_FOLLOWED_STREAM] : 0,
                                                extent->kept_floats, &compression->statistics.drift));
}

/* What is left to do after the blocks. Tables are written once the result has been scored. */
static nw_status choose_end(const nw_sweep *sweep, const nw_compression *compression, nw_step *step)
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
    step->run_end = lacks.tables ? nw_compress_tables : lacks.scores ? nw_score_held_out : NULL;
    return NW_OK;
}

static nw_status compress(nw_sweep *sweep, nw_compression *compression, json_t *settings, json_t **result)
{
    const nw_job *job = compression->job;
    NW_TRY(nw_compression_prepare(sweep, true, compression));
    NW_TRY(check_measuring(sweep, job));
    NW_TRY(fit(sweep, compression));
    NW_TRY(nw_cluster_agree(sweep->cluster,
                            sweep->coordinates ? describe_job(sweep, compression, settings) : NW_OK));

    if (sweep->coordinates && nw_has_prediction_block(&sweep->loader.model))
        nw_log("the prediction block after the last block is never run, and is kept as it is");
    const bool has_tables = nw_compresses_tables(&compression->recipe);
    NW_TRY(
        nw_output_open(sweep, job, settings, has_tables ? NULL : sweep->model, NULL, &compression->output));
    if (nw_needs_sensitivity(&job->recipe)) {
        nw_sweep_drop_streams(sweep);
        nw_states_free(&compression->statistics.drift);
        NW_TRY(nw_allocate(sweep, compression->output.store, &compression->allocation));
        NW_TRY(fit(sweep, compression));
    }
    NW_TRY(nw_add_sink_tokens(sweep, sweep->extent.windows[NW_FOLLOWED_STREAM]));
    /* The settings do not cover the windows that are held out, and a checkpoint has their states. */
    sweep->identity =
        nw_hash(sweep->ids, (size_t)(sweep->extent.held_out * sweep->extent.length) * sizeof *sweep->ids,
                sweep->identity);
    NW_TRY(nw_cluster_agree(sweep->cluster, choose_rates(sweep, compression)));
    nw_step step = nw_compress_step(sweep, compression);
    NW_TRY(choose_end(sweep, compression, &step));
    NW_TRY(nw_sweep_run(sweep, &step));
    NW_TRY(nw_output_finish(sweep, &compression->output, result));
    if (sweep->coordinates && compression->recipe.refines)
        nw_report_held_out(*result);
    return NW_OK;
}

nw_status nw_compress(nw_cluster *cluster, const nw_job *job, json_t **result)
{
    nw_sweep sweep;
    nw_compression compression = {.job = job};
    json_t *settings = nw_recipe_json(&job->recipe);
    nw_status status = nw_sweep_open(&sweep, cluster, &job->sweep, job->model);
    if (status == NW_OK)
        status = compress(&sweep, &compression, settings, result);
    nw_sweep_close(&sweep);
    nw_compression_free(&compression);
    json_decref(settings);
    return status;
}
