/* The set-up that `compress` and `plan` share. */
#include "base/numbers.h"
#include "calibrate/drift.h"
#include "calibrate/importance.h"
#include "calibrate/saved_statistics.h"
#include "calibrate/sinks.h"
#include "commands/compress/needs.h"
#include "commands/compress/step.h"
#include "commands/compress/tables.h"
#include "recipe/as_export.h"
#include "recipe/pruned_source.h"
#include "sweep/ids.h"

static nw_status find_statistics(nw_sweep *sweep, bool reads_text, nw_compression *compression)
{
    const nw_job *job = compression->job;
    if (job->recipe.stats && job->sweep.calib.count > 0)
        return nw_fail(NW_BAD_INPUT, "give either --calib or --stats, not both");
    if (job->recipe.stats)
        return nw_cluster_agree(sweep->cluster,
                                sweep->coordinates
                                    ? nw_load_statistics(job->recipe.stats, &compression->recipe,
                                                         &compression->imatrix, &compression->imatrix_hash)
                                    : NW_OK);
    if (reads_text)
        return nw_read_calibration(sweep, compression->recipe.refines ? NW_FITTING_AND_JUDGING : NW_FITTING);
    nw_extent *extent = &sweep->extent;
    NW_TRY(nw_window_length(sweep->options, sweep->model, &extent->length));
    sweep->picked.windows = job->sweep.samples ? job->sweep.samples : NW_DEFAULT_SAMPLES;
    extent->held_out =
        compression->recipe.refines ? nw_held_out_windows(extent->length, sweep->picked.windows) : 0;
    extent->windows[NW_DENSE_STREAM] = extent->held_out + sweep->picked.windows;
    return NW_OK;
}

static nw_status check_recipe(const nw_compression *compression)
{
    const nw_recipe *recipe = &compression->recipe;
    /* What `quantize` makes is exported in one way, which keeps it packed. */
    const bool is_packed_anyway = compression->job->quantize.quants.count > 0 &&
                                  nw_packing_format(&recipe->options->settings) == &nw_packed_folder_format;
    NW_TRY(is_packed_anyway ? NW_OK : nw_check_exports(recipe));
    return nw_warn_of_lost_zeros(recipe);
}

static nw_status prepare(nw_sweep *sweep, bool reads_text, nw_compression *compression)
{
    const nw_recipe_options *options = &compression->job->recipe;
    nw_pool *pool = &compression->pool;
    NW_TRY(nw_cluster_agree(sweep->cluster,
                            sweep->coordinates ? nw_check_exportable(options, sweep->model) : NW_OK));
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_recipe_resolve(options, sweep->model, &compression->recipe)));
    if (nw_needs_sensitivity(options))
        NW_TRY(nw_allocation_prepare(sweep, &compression->recipe, &compression->allocation));
    NW_TRY(nw_cluster_agree(sweep->cluster, sweep->coordinates ? check_recipe(compression) : NW_OK));
    const bool is_first = compression->place == 0;
    NW_TRY(is_first ? find_statistics(sweep, reads_text, compression) : NW_OK);
    if (compression->recipe.refines)
        sweep->extent.windows[NW_FOLLOWED_STREAM + compression->place] =
            sweep->extent.held_out + nw_followed_windows(options->refine_samples,
                                                         nw_fitted_windows(&sweep->extent, NW_DENSE_STREAM),
                                                         sweep->extent.length);
    if (compression->recipe.refines && sweep->config->mixture.routed) {
        sweep->extent.kept_floats = nw_drift_floats(sweep->config);
        /* A followed token makes five trips, which in f32 would be half of a cluster's traffic. */
        sweep->extent.halves_tokens = true;
    }
    if (is_first)
        sweep->positions = nw_sink_positions(&sweep->extent, sweep->extent.windows[NW_FOLLOWED_STREAM], pool);
    compression->estimator = nw_estimator_create(&compression->recipe, &sweep->extent, pool);
    compression->estimator.reuses = !is_first;
    compression->statistics = nw_statistics_create(sweep->model, pool);
    compression->statistics.stream += compression->place;
    compression->records = NW_NEW(pool, nw_matrix_record, sweep->model->most_matrices);
    return nw_cluster_agree(sweep->cluster, nw_pool_status(pool));
}

nw_status nw_compressions_create(const nw_job *jobs, int count, nw_compressions *all)
{
    *all = (nw_compressions){.items = nw_alloc(count, sizeof *all->items)};
    for (; all->items && all->count < count; all->count++)
        all->items[all->count] = (nw_compression){.job = &jobs[all->count], .place = all->count};
    return all->items ? NW_OK : NW_FAILED;
}

nw_status nw_compressions_prepare(nw_sweep *sweep, bool reads_text, nw_compressions *all)
{
    const bool shares = all->count > 1;
    for (nw_compression *own = all->items; own < all->items + all->count; own++) {
        NW_TRY(prepare(sweep, reads_text, own));
        if (shares && !own->recipe.refines)
            return nw_fail(NW_BAD_INPUT, "%s would have no matrix to compress", own->job->output);
        own->statistics.dense_results = shares ? &all->dense_results : NULL;
    }
    sweep->extent.shared_floats = shares ? nw_dense_result_floats(sweep->config) : 0;
    if (all->importance_folder && sweep->coordinates)
        all->importance = NW_NEW(&all->items->pool, float, nw_importance_floats(sweep->model));
    return nw_cluster_agree(sweep->cluster, nw_pool_status(&all->items->pool));
}

static int64_t importance_bytes(const nw_compressions *all)
{
    return all->importance_folder ? nw_importance_floats(all->items->recipe.model) * (int64_t)sizeof(float)
                                  : 0;
}

/* One works at a time, while the others hold only their results. */
static nw_needs needs_together(const nw_compressions *all)
{
    nw_needs together = {.read_ahead = -1};
    int64_t waiting = 0, least_waiting = INT64_MAX, unshared = 0;
    for (const nw_compression *own = all->items; own < all->items + all->count; own++) {
        const nw_needs alone = nw_compress_needs(&own->estimator);
        const int64_t held = nw_waiting_bytes(&own->estimator);
        waiting += held;
        least_waiting = nw_min(least_waiting, held);
        together.work = nw_max(together.work, alone.work);
        unshared = nw_max(unshared, alone.work - alone.shared);
        together.read_ahead = nw_max(together.read_ahead, alone.read_ahead);
        together.teams = nw_max(together.teams, alone.teams);
        together.kept = nw_max(together.kept, alone.kept);
        together.team_copies = nw_max(together.team_copies, alone.team_copies);
        together.scratch += alone.scratch;
    }
    together.shared = together.work - unshared;
    together.work += waiting - least_waiting + importance_bytes(all);
    return together;
}

nw_checkpoint_sizes nw_compressions_checkpoint_bytes(const nw_compressions *all)
{
    nw_checkpoint_sizes sizes = {0};
    int64_t resting = importance_bytes(all), records = resting;
    for (const nw_compression *own = all->items; own < all->items + all->count; own++) {
        const int64_t waiting = nw_waiting_checkpoint_bytes(&own->estimator),
                      empty = nw_empty_checkpoint_bytes(own->recipe.model);
        sizes.in_blocks = nw_max(sizes.in_blocks, nw_blocks_checkpoint_bytes(&own->estimator) - waiting);
        sizes.in_tables = nw_max(sizes.in_tables, nw_tables_checkpoint_bytes(&own->estimator) - empty);
        resting += waiting;
        records += empty;
    }
    return (nw_checkpoint_sizes){sizes.in_blocks + resting, sizes.in_tables + records};
}

nw_needs nw_compressions_needs(const nw_compressions *all)
{
    const nw_compression *compression = all->items;
    nw_needs needs = needs_together(all);
    nw_pool positions = NW_COUNTING_POOL;
    const nw_extent *extent = compression->estimator.extent;
    (void)nw_sink_positions(extent, extent->windows[NW_FOLLOWED_STREAM], &positions);
    needs.work += positions.bytes;
    for (int64_t entry = 0; entry < compression->imatrix.count; entry++)
        needs.work += compression->imatrix.entries[entry].width * (int64_t)sizeof(float);
    return needs;
}

static void release(nw_compression *compression)
{
    nw_statistics_clear(&compression->statistics);
    nw_states_free(&compression->statistics.drift);
    nw_imatrix_free(&compression->imatrix);
    nw_block_free(&compression->results);
    nw_spill_file_close(&compression->spill_file);
    nw_tables_clear(&compression->tables);
    nw_output_close(&compression->output);
    nw_pool_free(&compression->allocation.space.pool);
    nw_recipe_free(&compression->recipe);
    nw_pool_free(&compression->pool);
}

void nw_compressions_free(nw_compressions *all)
{
    for (int place = 0; place < all->count; place++)
        release(&all->items[place]);
    nw_states_free(&all->dense_results);
    nw_free(all->items);
    *all = (nw_compressions){0};
}
