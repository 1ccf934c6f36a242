/* The set-up that `compress` and `plan` share. */
#include "calibrate/drift.h"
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

static nw_status check_recipe(const nw_recipe *recipe)
{
    NW_TRY(nw_check_exports(recipe));
    return nw_warn_of_lost_zeros(recipe);
}

nw_status nw_compression_prepare(nw_sweep *sweep, bool reads_text, nw_compression *compression)
{
    const nw_recipe_options *options = &compression->job->recipe;
    nw_pool *pool = &compression->pool;
    NW_TRY(nw_cluster_agree(sweep->cluster,
                            sweep->coordinates ? nw_check_exportable(options, sweep->model) : NW_OK));
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_recipe_resolve(options, sweep->model, &compression->recipe)));
    if (nw_needs_sensitivity(options))
        NW_TRY(nw_allocation_prepare(sweep, &compression->recipe, &compression->allocation));
    NW_TRY(nw_cluster_agree(sweep->cluster, sweep->coordinates ? check_recipe(&compression->recipe) : NW_OK));
    NW_TRY(find_statistics(sweep, reads_text, compression));
    if (compression->recipe.refines)
        sweep->extent.windows[NW_FOLLOWED_STREAM] =
            sweep->extent.held_out + nw_followed_windows(options->refine_samples,
                                                         nw_fitted_windows(&sweep->extent, NW_DENSE_STREAM),
                                                         sweep->extent.length);
    if (compression->recipe.refines && sweep->config->mixture.routed)
        sweep->extent.kept_floats = nw_drift_floats(sweep->config);
    sweep->positions = nw_sink_positions(&sweep->extent, sweep->extent.windows[NW_FOLLOWED_STREAM], pool);
    compression->estimator = nw_estimator_create(&compression->recipe, &sweep->extent, pool);
    compression->statistics = nw_statistics_create(sweep->model, pool);
    compression->records = NW_NEW(pool, nw_matrix_record, sweep->model->most_matrices);
    return nw_cluster_agree(sweep->cluster, nw_pool_status(pool));
}

nw_needs nw_compression_needs(const nw_compression *compression)
{
    nw_needs needs = nw_compress_needs(&compression->estimator);
    nw_pool positions = NW_COUNTING_POOL;
    const nw_extent *extent = compression->estimator.extent;
    (void)nw_sink_positions(extent, extent->windows[NW_FOLLOWED_STREAM], &positions);
    needs.work += positions.bytes;
    for (int64_t entry = 0; entry < compression->imatrix.count; entry++)
        needs.work += compression->imatrix.entries[entry].width * (int64_t)sizeof(float);
    return needs;
}

void nw_compression_free(nw_compression *compression)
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
