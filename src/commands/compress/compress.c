/* `nowag compress`: checks all that it is given, then sweeps. */
#include "allocate/measure.h"
#include "base/hash.h"
#include "base/log.h"
#include "commands/commands.h"
#include "commands/compress/step.h"
#include "commands/compress/tables.h"
#include "sweep/ids.h"

static nw_status describe_job(nw_sweep *sweep, nw_compression *compression, json_t *settings)
{
    const nw_job *job = compression->job;
    if (!job->recipe.stats)
        NW_TRY(nw_note_calibration(sweep, settings));
    NW_TRY(nw_note_model(sweep->loader.model.source, settings));
    int64_t followed = sweep->extent.windows[NW_FOLLOWED_STREAM];
    json_t *more = json_pack("{ss sO sI ss* so*}", "command", "compress", "origin",
                             json_object_get(settings, "model"), "seed", (json_int_t)job->sweep.seed, "stats",
                             job->recipe.stats ? nw_hash_hex(compression->imatrix_hash).text : NULL,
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
    bool lacks_tables = sweep->coordinates && !nw_store_has_shard(compression->output.store, NW_SHARD_REST);
    nw_cluster_broadcast(sweep->cluster, &lacks_tables, sizeof lacks_tables, 0);
    NW_TRY(nw_cluster_agree(sweep->cluster, choose_rates(sweep, compression)));
    nw_step step = nw_compress_step(sweep, compression);
    step.run_end = lacks_tables ? nw_compress_tables : NULL;
    NW_TRY(nw_sweep_run(sweep, &step));
    return nw_output_finish(sweep, &compression->output, result);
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
