/* What a fine-tuning would take, if no block ends its epochs early. */
#include <math.h>

#include "allocate/file_size.h"
#include "base/numbers.h"
#include "commands/finetune/needs.h"
#include "commands/finetune/training.h"
#include "commands/plan/models.h"
#include "commands/plan/passes.h"
#include "sweep/disk.h"

/* A window's way forward and back, in forward passes. */
#define TRAINING_PASSES 3.0

typedef struct {
    const nw_job *job;
    nw_finetune_options options;
    nw_model_pair models;
    int64_t training_windows, store_bytes;
    nw_pass_rates rates;
} planning;

static nw_status prepare(nw_sweep *sweep, const nw_job *job, void *self)
{
    planning *work = self;
    nw_extent *extent = &sweep->extent;
    work->job = job;
    work->options = nw_tuning_options(job);
    NW_TRY(nw_pair_models(sweep->model, job, &work->models));
    NW_TRY(nw_check_tunable(work->models.compressed, job->model));
    NW_TRY(nw_count_calibration(sweep));
    extent->windows[NW_TARGET_STREAM] = extent->windows[NW_TUNED_STREAM];
    NW_TRY(nw_count_training_windows(&work->options, extent->windows[0], &work->training_windows));
    NW_TRY(nw_trained_store_bytes(work->models.compressed, sweep->model->source, true, &work->store_bytes));
    return nw_find_pass_rates(job, sweep->config, extent, &work->rates);
}

static void add_times(const planning *work, const nw_extent *extent, nw_forecast *forecast)
{
    const nw_model *model = work->models.compressed;
    const int64_t batch = nw_min(work->options.batch, work->training_windows), epochs = work->options.epochs;
    const double flops = nw_window_flops(model, extent->length), pass = flops / forecast->rates.flops,
                 step = nw_rounds_of(extent, batch) * TRAINING_PASSES * flops /
                        (work->rates.exact_flops * extent->threads),
                 steps = (double)(epochs * nw_ceil_div(work->training_windows, batch));
    forecast->calibrate = 2 * nw_rounds_of(extent, extent->windows[0]) * pass;
    forecast->train = steps * step + (double)(epochs + 1) *
                                         nw_rounds_of(extent, extent->windows[0] - work->training_windows) *
                                         pass;
    forecast->longest_step = step / (double)model->config.blocks;

    /* In a step, the gradient goes out from each window's rank, and its sum to every rank. A team also
     * gathers what its matrices give, on the way forward and back. */
    const double ranks = extent->ranks, team = fmax(floor(ranks / (double)batch), 1);
    double bytes = 0;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++) {
        bytes += 2 * 4 * (double)nw_tuned_count(shape) * (1 - 1 / ranks);
        for (const nw_slot *slot = shape->slots; slot < shape->slots + shape->non_expert_matrices; slot++)
            bytes += TRAINING_PASSES * 4 * (double)(slot->layout.rows * extent->length) * (1 - 1 / team);
    }
    const int64_t weights = nw_weights_bytes(work->models.dense) + nw_weights_bytes(model);
    const bool has_links = extent->ranks > extent->ranks_sharing_memory;
    forecast->sent_bytes = steps * bytes + (has_links ? (double)weights : 0);
    forecast->transfer =
        nw_delivery_seconds(work->job, extent, weights, 0) +
        (has_links ? steps * bytes * extent->ranks_sharing_memory / (double)work->job->plan.network : 0);
}

static nw_status predict(const nw_sweep *sweep, void *self, nw_allowance allowance, nw_forecast *forecast)
{
    const planning *work = self;
    const nw_extent *extent = &sweep->extent;
    const nw_model *dense = work->models.dense, *model = work->models.compressed;
    nw_budget budget;
    NW_TRY(nw_budget_fit(dense, extent, nw_tuning_needs(dense, model, extent), allowance.limit,
                         allowance.was_given, &budget));
    const int64_t checkpoint =
                      nw_sweep_checkpoint_bytes(sweep->config, extent) + nw_tuning_checkpoint_bytes(model),
                  last_block = nw_tuned_block_bytes(&model->blocks[model->config.blocks - 1]);
    *forecast = (nw_forecast){
        .output = nw_weights_bytes(model),
        .checkpoint = checkpoint,
        .disk = {work->store_bytes, 2 * checkpoint, work->store_bytes - last_block + 2 * checkpoint},
        .bits_per_weight = nw_compressed_bits_per_weight(model),
        .rates.flops = work->rates.flops * extent->threads};
    nw_forecast_budget(forecast, &budget);
    add_times(work, extent, forecast);
    return NW_OK;
}

static void release(void *self)
{
    nw_model_pair_free(&((planning *)self)->models);
}

const nw_planner nw_finetune_planner = {sizeof(planning), prepare, predict, release};
