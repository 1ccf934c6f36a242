/* What `nowag quantize` would take from its start: the sum of its compressions, trainings and evaluations. */
#include "commands/quantize/plan.h"

#include <math.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/numbers.h"
#include "calibrate/importance.h"
#include "commands/compress/plan.h"
#include "commands/plan/passes.h"
#include "commands/quantize/entries.h"
#include "sweep/ids.h"

/* Each part is planned on a copy of the plan's sweep, which borrows its model. */
typedef struct {
    nw_sweep sweep;
    nw_job job;
    const nw_planner *planner; /* NULL if it was never prepared */
    void *self;
} part;

typedef struct {
    nw_sweep sweep;
    int count, places[NW_MOST_COMPRESSIONS];
    nw_job jobs[NW_MOST_COMPRESSIONS];
    nw_compressing_plan plan;
} batch;

typedef struct {
    const nw_job *job;
    nw_quantize_entry *entries;
    batch *batches;
    int batch_count;
    part *distilling; /* NULL, or one for each entry */
    part scoring;
    nw_pool pool;
} planning;

static void copy_sweep(const nw_sweep *sweep, const nw_job *job, nw_sweep *copy)
{
    *copy = *sweep;
    copy->options = &job->sweep;
    copy->extent.precision = job->sweep.precision;
}

static void free_copy(nw_sweep *copy)
{
    free(copy->ids);
    free(copy->picked.by_text);
}

static nw_status prepare_part(const nw_sweep *sweep, const nw_planner *planner, nw_pool *pool, part *own)
{
    own->self = nw_pool_alloc(pool, 1, planner->bytes);
    NW_TRY(nw_pool_status(pool));
    own->planner = planner;
    copy_sweep(sweep, &own->job, &own->sweep);
    return planner->prepare(&own->sweep, &own->job, own->self);
}

static void form_batches(planning *work)
{
    for (int place = 0; place < work->job->quantize.quants.count; place++) {
        batch *own = work->batches;
        while (
            own->count == NW_MOST_COMPRESSIONS ||
            (own->count > 0 && !nw_entries_can_share(&work->entries[own->places[0]], &work->entries[place])))
            own++;
        work->batch_count += own->count == 0;
        own->jobs[own->count] = work->entries[place].compress;
        own->places[own->count++] = place;
    }
}

/* What a size chooses is not known yet, so its training is planned as that of a mix that is no smaller. */
static nw_recipe_options recipe_to_train(const nw_quantize_entry *entry)
{
    static const struct {
        double bits;
        const char *name;
    } mixes[] = {{2.6, "Q2_K"}, {3.4, "Q3_K_M"}, {4.5, "Q4_K_M"}, {6.5, "Q6_K"}, {INFINITY, "Q8_0"}};
    nw_quant like = *entry->quant;
    size_t mix = 0;
    while (entry->bits > mixes[mix].bits)
        mix++;
    if (nw_has_target(&like.recipe))
        (void)nw_quant_named(mixes[mix].name, &like);
    return like.recipe;
}

static nw_status prepare(nw_sweep *sweep, const nw_job *job, void *self)
{
    planning *work = self;
    const int64_t count = job->quantize.quants.count;
    work->job = job;
    if (count == 0)
        return nw_fail(NW_BAD_INPUT, "a plan of quantize needs --quants, such as --quants VQ2,Q4_K_M");
    NW_TRY(nw_list_entries(sweep, job, &work->pool, &work->entries));
    work->batches = NW_NEW(&work->pool, batch, count);
    work->distilling = job->quantize.distills ? NW_NEW(&work->pool, part, count) : NULL;
    NW_TRY(nw_pool_status(&work->pool));
    form_batches(work);
    for (batch *own = work->batches; own < work->batches + work->batch_count; own++) {
        copy_sweep(sweep, own->jobs, &own->sweep);
        NW_TRY(nw_compressing_plan_prepare(&own->sweep, own->jobs, own->count,
                                           own == work->batches ? NW_WORK_FOLDER : NULL, &own->plan));
    }
    const nw_sweep *first = &work->batches->sweep;
    for (int64_t place = 0; work->distilling && place < count; place++) {
        work->distilling[place].job =
            nw_distilling_job(&work->entries[place], first->extent.length, first->picked.windows);
        work->distilling[place].job.recipe = recipe_to_train(&work->entries[place]);
        NW_TRY(prepare_part(sweep, &nw_distill_planner, &work->pool, &work->distilling[place]));
    }
    nw_job *scoring = &work->scoring.job;
    *scoring = nw_scoring_job(job, first->extent.length);
    if (job->eval.text.count == 0 && job->eval.windows == 0)
        scoring->eval.windows = nw_held_out_windows(first->extent.length, 0);
    return prepare_part(sweep, &nw_eval_planner, &work->pool, &work->scoring);
}

static const nw_sweep *placed_like(const nw_sweep *sweep, nw_sweep *copy)
{
    copy->extent.ranks = sweep->extent.ranks;
    copy->extent.ranks_sharing_memory = sweep->extent.ranks_sharing_memory;
    copy->extent.threads = sweep->extent.threads;
    return copy;
}

/* For work that comes after all that the total has, while `lying` bytes are on the disk besides its own. */
static void add(nw_forecast *total, const nw_forecast *more, double times, int64_t lying)
{
    nw_forecast_budget(total,
                       &(nw_budget){.peak = more->peak, .minimum = more->minimum, .scratch = more->scratch});
    total->checkpoint = nw_max(total->checkpoint, more->checkpoint);
    total->disk.output = nw_max(total->disk.output, lying + more->disk.output);
    total->disk.checkpoints = nw_max(total->disk.checkpoints, more->disk.checkpoints);
    total->disk.both = nw_max(total->disk.both, lying + more->disk.both);
    total->allocate = fmax(total->allocate, more->allocate);
    total->transfer += times * more->transfer;
    total->calibrate += times * more->calibrate;
    total->compress += times * more->compress;
    total->train += times * more->train;
    total->score += times * more->score;
    total->sent_bytes += times * more->sent_bytes;
    total->longest_step = fmax(total->longest_step, more->longest_step);
}

/* The coordinator reads the store and writes the file, and then removes the store. */
static nw_status add_delivery(const nw_sweep *sweep, planning *work, int place, int64_t store_bytes,
                              nw_allowance allowance, int64_t lying, nw_forecast *total)
{
    if (work->distilling) {
        part *own = &work->distilling[place];
        nw_forecast training;
        NW_TRY(own->planner->predict(placed_like(sweep, &own->sweep), own->self, allowance, &training));
        add(total, &training, 1, lying);
        lying += training.disk.output;
    }
    const int64_t bytes = work->entries[place].file_bytes;
    add(total,
        &(nw_forecast){
            .disk = {.output = bytes, .both = bytes},
            .transfer = nw_delivery_seconds(
                work->job,
                &(nw_extent){.ranks = 1, .ranks_sharing_memory = 1, .threads = sweep->extent.threads},
                store_bytes + bytes, 0)},
        1, lying);
    total->output += bytes;
    return NW_OK;
}

static nw_status predict(const nw_sweep *sweep, void *self, nw_allowance allowance, nw_forecast *forecast)
{
    /* The card, the plot, the records and the Modelfiles; and an importance matrix over its blocks' rows,
     * since it has an entry for each matrix where they have one for each input. */
    enum { SMALL_FILE_BYTES = 16 << 10, IMATRIX_OVER_ROWS = 3 };
    planning *work = self;
    const int64_t count = work->job->quantize.quants.count,
                  rows = sweep->config->blocks * nw_importance_floats(sweep->model) * (int64_t)sizeof(float),
                  besides = (count + 1) * SMALL_FILE_BYTES + (1 + IMATRIX_OVER_ROWS) * rows;
    *forecast = (nw_forecast){0};
    for (batch *own = work->batches; own < work->batches + work->batch_count; own++) {
        nw_forecast compressing;
        NW_TRY(nw_compressing_plan_predict(placed_like(sweep, &own->sweep), &own->plan, allowance,
                                           &compressing));
        add(forecast, &compressing, 1, besides + forecast->output);
        forecast->rates = own == work->batches ? compressing.rates : forecast->rates;
        int64_t stores = compressing.disk.output;
        for (int at = 0; at < own->count; stores -= own->plan.store_bytes[at++])
            NW_TRY(add_delivery(sweep, work, own->places[at], own->plan.store_bytes[at], allowance,
                                besides + forecast->output + stores, forecast));
    }
    nw_forecast scoring;
    NW_TRY(nw_eval_planner.predict(placed_like(sweep, &work->scoring.sweep), work->scoring.self, allowance,
                                   &scoring));
    /* That is for two models, and the dense one runs once for all files. */
    add(forecast, &scoring, (double)(count + 1) / 2, besides + forecast->output);
    return NW_OK;
}

static void release_part(part *own)
{
    if (own->planner)
        own->planner->release(own->self);
    free_copy(&own->sweep);
}

static void release(void *self)
{
    planning *work = self;
    for (int at = 0; at < work->batch_count; at++) {
        nw_compressions_free(&work->batches[at].plan.all);
        free_copy(&work->batches[at].sweep);
    }
    for (int64_t place = 0; work->distilling && place < work->job->quantize.quants.count; place++)
        release_part(&work->distilling[place]);
    release_part(&work->scoring);
    nw_pool_free(&work->pool);
}

const nw_planner nw_quantize_planner = {sizeof(planning), prepare, predict, release};

/* A plan of the same job that neither reads its text again nor times the CPU. */
nw_status nw_foresee_quantizing(const nw_sweep *sweep, const nw_job *job, int64_t scored_windows,
                                int64_t limit, int64_t *disk_bytes)
{
    nw_job counted = *job;
    counted.plan.typical_core = true;
    counted.sweep.calib.count = counted.eval.text.count = 0;
    counted.sweep.samples =
        sweep->picked.windows < NW_DEFAULT_SAMPLES ? sweep->picked.windows : job->sweep.samples;
    counted.eval.windows = scored_windows;
    planning work = {0};
    nw_sweep *alone = NW_NEW(&work.pool, nw_sweep, 1);
    NW_TRY(nw_pool_status(&work.pool));
    *alone = *sweep;
    alone->cluster = nw_cluster_alone();
    alone->ids = NULL;
    alone->picked.by_text = NULL;
    alone->extent.held_out = alone->extent.address_space = 0;
    nw_forecast forecast = {0};
    const nw_log_level level = nw_log_set_level(NW_LOG_SILENT);
    nw_status status = prepare(alone, &counted, &work);
    if (status == NW_OK)
        status = predict(alone, &work, (nw_allowance){.limit = INT64_MAX}, &forecast);
    nw_log_set_level(level);
    release(&work);
    NW_TRY(status);
    *disk_bytes = job->checkpoint_dir ? forecast.disk.output : forecast.disk.both;
    return nw_check_minimum(&sweep->extent, limit, forecast.minimum);
}
