#include "commands/quantize/entries.h"

#include "base/log.h"
#include "base/numbers.h"
#include "recipe/as_export.h"
#include "sweep/ids.h"

/* Above this, the noise of 7-bit products adds a fifth or more to the error: see docs/results.md. */
#define MOST_BITS_FOR_INT8 5.0

static void name_stores(const nw_job *job, nw_quantize_entry *entry)
{
    char name[64];
    const nw_path work = nw_path_join(job->output ? job->output : ".", NW_WORK_FOLDER);
    (void)snprintf(name, sizeof name, "%s-distilled", entry->quant->name);
    entry->store = nw_path_join(work.text, entry->quant->name);
    entry->distilled = nw_path_join(work.text, name);
}

/* Runs the set-up of a compression, on a sweep of its own that borrows the model. */
static nw_status try_out(nw_sweep *trial, nw_quantize_entry *entry)
{
    nw_compressions all;
    nw_status status = nw_cluster_agree(trial->cluster, nw_compressions_create(&entry->compress, 1, &all));
    if (status == NW_OK)
        status = nw_compressions_prepare(trial, false, &all);
    if (status == NW_OK) {
        entry->bits = nw_recipe_bits_per_weight(&all.items->recipe);
        status = nw_cluster_agree(
            trial->cluster,
            trial->coordinates ? nw_bytes_when_packed(&all.items->recipe, &entry->file_bytes) : NW_OK);
    }
    nw_compressions_free(&all);
    return status == NW_OK ? NW_OK : nw_fail(status, "--quants %s: %s", entry->quant->name, nw_message());
}

nw_status nw_list_entries(const nw_sweep *sweep, const nw_job *job, nw_pool *pool,
                          nw_quantize_entry **entries)
{
    const nw_quants quants = job->quantize.quants;
    *entries = NW_NEW(pool, nw_quantize_entry, quants.count);
    nw_sweep *trial = NW_NEW(pool, nw_sweep, 1);
    NW_TRY(nw_cluster_agree(sweep->cluster, nw_pool_status(pool)));
    const nw_log_level level = nw_log_set_level(NW_LOG_SILENT);
    nw_status status = NW_OK;
    for (int64_t index = 0; index < quants.count && status == NW_OK; index++) {
        nw_quantize_entry *entry = &(*entries)[index];
        entry->quant = &quants.items[index];
        entry->format = nw_packing_format(&entry->quant->recipe.settings);
        name_stores(job, entry);
        entry->compress = *job;
        entry->compress.output = entry->store.text;
        entry->compress.overwrite = false;
        entry->compress.recipe = entry->quant->recipe;
        entry->compress.recipe.refine_samples = job->recipe.refine_samples;
        if (nw_needs_sensitivity(&entry->quant->recipe))
            entry->compress.recipe.sensitivity_samples = job->recipe.sensitivity_samples;
        *trial = *sweep;
        status = try_out(trial, entry);
        if (!job->quantize.has_precision)
            entry->compress.sweep.precision =
                entry->bits > MOST_BITS_FOR_INT8 ? NW_PRECISION_F32 : NW_PRECISION_INT8;
    }
    nw_log_set_level(level);
    return status;
}

bool nw_entries_can_share(const nw_quantize_entry *first, const nw_quantize_entry *second)
{
    return first->compress.sweep.precision == second->compress.sweep.precision;
}

/* Its windows have the calibration's length, so that those that are scored can be told from them. It takes as
 * many tokens as `nowag distill` does. */
int64_t nw_distilling_samples(const nw_job *job, int64_t length, int64_t windows)
{
    enum { USUAL_TOKENS = NW_DEFAULT_SAMPLES * 512 };
    return job->sweep.samples ? job->sweep.samples : nw_min(windows, nw_ceil_div(USUAL_TOKENS, length));
}

nw_job nw_distilling_job(const nw_quantize_entry *entry, int64_t length, int64_t windows)
{
    nw_job job = entry->compress;
    job.dense = job.model;
    job.model = entry->store.text;
    job.model_name = NULL;
    job.output = entry->distilled.text;
    job.sweep.samples = nw_distilling_samples(&entry->compress, length, windows);
    job.sweep.seq_len = length;
    return job;
}

/* In f32, as `nowag eval` scores unless it is told otherwise. */
nw_job nw_scoring_job(const nw_job *job, int64_t length)
{
    nw_job scoring = *job;
    scoring.output = NULL;
    scoring.eval.against = job->model;
    scoring.sweep.seq_len = length;
    scoring.sweep.precision = NW_PRECISION_F32;
    return scoring;
}
