#include "commands/compress/plan.h"

#include <math.h>

#include "allocate/file_size.h"
#include "allocate/measure.h"
#include "base/numbers.h"
#include "commands/compress/tables.h"
#include "commands/plan/passes.h"
#include "cost/traffic.h"
#include "recipe/as_export.h"
#include "sweep/disk.h"
#include "sweep/ids.h"
#include "sweep/rounds.h"

#define MEASURING_SECONDS 2.2
/* Assumed: what one more message costs a rank, as on InfiniBand. */
#define SECONDS_A_MESSAGE 1e-6

static nw_status check_tokenizer(const char *model)
{
    nw_tokenizer *tokenizer = NULL;
    NW_TRY(nw_load_tokenizer(model, &tokenizer));
    nw_tokenizer_free(tokenizer);
    return NW_OK;
}

static nw_status find_rates(const nw_sweep *sweep, const nw_compression *compression, int count,
                            nw_rates *rates)
{
    const nw_job *job = compression->job;
    *rates = compression->estimator.rates;
    rates->subvectors = nw_typical_searches(&job->recipe.settings);
    return job->plan.typical_core ? NW_OK
                                  : nw_rates_measure(&job->recipe.settings, sweep->config, &sweep->extent,
                                                     MEASURING_SECONDS / sqrt(count), rates);
}

nw_status nw_compressing_plan_prepare(nw_sweep *sweep, const nw_job *jobs, int count,
                                      const char *importance_folder, nw_compressing_plan *work)
{
    const bool has_files = sweep->model->source != NULL;
    if (has_files && !jobs->recipe.stats && jobs->sweep.calib.count == 0)
        NW_TRY(check_tokenizer(jobs->model));
    NW_TRY(nw_compressions_create(jobs, count, &work->all));
    work->all.importance_folder = importance_folder;
    NW_TRY(nw_compressions_prepare(sweep, has_files && jobs->sweep.calib.count > 0, &work->all));
    NW_TRY(count == 1 ? nw_bytes_as_gguf(&work->all.items->recipe, &work->gguf_bytes) : NW_OK);
    for (int place = 0; place < count; place++) {
        const nw_compression *compression = &work->all.items[place];
        NW_TRY(nw_store_bytes(&compression->recipe, &work->store_bytes[place]));
        NW_TRY(find_rates(sweep, compression, count, &work->rates[place]));
    }
    for (int place = count - 1; place >= 0; place--)
        if (nw_needs_sensitivity(&jobs[place].recipe) && nw_may_measure(&jobs[place].recipe))
            work->measuring = &work->all.items[place];
    work->int8_gain = NW_TYPICAL_INT8_GAIN;
    return jobs->plan.typical_core
               ? NW_OK
               : nw_int8_gain_measure(sweep->config, &sweep->extent, work->rates, &work->int8_gain);
}

/* A checkpoint stays until the next one is whole. None is begun once the last shard is. */
static void add_disk(const nw_sweep *sweep, const nw_compressing_plan *work, nw_forecast *forecast)
{
    const nw_checkpoint_sizes saved = nw_compressions_checkpoint_bytes(&work->all);
    const int64_t streams = nw_sweep_checkpoint_bytes(sweep->config, &sweep->extent),
                  in_blocks = streams + saved.in_blocks, in_tables = streams + saved.in_tables;
    int64_t last_blocks = 0, all_tables = 0, last_tables = 0;
    for (int place = 0; place < work->all.count; place++) {
        const nw_estimator *estimator = &work->all.items[place].estimator;
        last_blocks += nw_cost_of_block(estimator, sweep->config->blocks - 1).output_bytes;
        last_tables = nw_compresses_tables(estimator->recipe) ? nw_cost_of_outers(estimator).output_bytes : 0;
        all_tables += last_tables;
        forecast->disk.output += work->store_bytes[place];
    }
    forecast->checkpoint = nw_max(in_blocks, in_tables);
    forecast->disk.checkpoints = 2 * forecast->checkpoint;
    int64_t beyond = nw_max(2 * in_blocks - last_blocks - all_tables, in_tables);
    if (all_tables > 0 || sweep->extent.held_out > 0)
        beyond = nw_max(beyond, forecast->checkpoint + in_tables - last_tables);
    forecast->disk.both = forecast->disk.output + beyond;
}

/* A measurement comes first, so the job needs the greater of each part of the two budgets. Its blocks' inputs
 * go to scratch unless --memory has room for them. */
static nw_status add_measuring(const nw_sweep *sweep, const nw_compression *compression,
                               nw_allowance allowance, nw_forecast *forecast)
{
    const nw_estimator *estimator = &compression->estimator;
    const nw_config *config = sweep->config;
    const nw_extent extent = nw_measuring_extent(estimator->recipe->options, &sweep->extent);
    nw_budget own;
    NW_TRY(nw_measuring_budget(sweep->model, &extent, allowance.limit, allowance.was_given, &own));
    if (!allowance.was_given)
        NW_TRY(nw_measuring_budget(sweep->model, &extent, nw_max(own.minimum, forecast->peak), false, &own));
    nw_forecast_budget(forecast, &own);
    forecast->allocate = nw_measuring_flops(sweep->model, &extent) / estimator->rates.product_flops +
                         nw_trials_seconds(sweep->model, &extent, &estimator->rates);
    const int64_t checkpoint = nw_sweep_checkpoint_bytes(config, &extent) +
                               nw_measuring_checkpoint_bytes(&compression->allocation.sensitivity, &extent);
    const int64_t written =
        nw_compresses_tables(estimator->recipe) ? 0 : nw_cost_of_outers(estimator).output_bytes;
    forecast->checkpoint = nw_max(forecast->checkpoint, checkpoint);
    forecast->disk.checkpoints = 2 * forecast->checkpoint;
    forecast->disk.both =
        nw_max(forecast->disk.both, forecast->disk.output - forecast->output + written + 2 * checkpoint);
    return NW_OK;
}

static void add_times(const nw_job *job, const nw_estimator *estimator, nw_forecast *forecast)
{
    const nw_model *model = estimator->recipe->model;
    const nw_extent *extent = estimator->extent;
    const double rounds = fmax(nw_rounds_of(extent, extent->windows[NW_DENSE_STREAM]), 1);
    nw_block_cost sum = nw_cost_of_outers(estimator);
    for (int64_t block = 0; block < model->config.blocks; block++) {
        const nw_block_cost cost = nw_cost_of_block(estimator, block);
        sum.transfer +=
            cost.transfer + nw_file_system_wait(estimator, block, &cost, (double)job->plan.file_system);
        sum.calibrate += cost.calibrate;
        sum.compress += cost.compress;
        sum.products += cost.products;
        sum.output_bytes += cost.output_bytes;
        forecast->longest_step = fmax(forecast->longest_step, cost.calibrate / rounds);
        for (int matrix = 0; matrix < model->blocks[block].non_expert_matrices; matrix++)
            forecast->longest_step = fmax(forecast->longest_step, cost.matrices[matrix]);
    }
    const nw_traffic traffic = nw_estimate_traffic(estimator);
    forecast->transfer += sum.transfer + traffic.link_bytes / (double)job->plan.network +
                          traffic.messages * SECONDS_A_MESSAGE +
                          fmax(traffic.overlapped_bytes / (double)job->plan.network - sum.products, 0);
    forecast->calibrate += sum.calibrate;
    forecast->compress += sum.compress;
    forecast->sent_bytes += traffic.coordinator_bytes;
    forecast->output += sum.output_bytes;
}

nw_status nw_compressing_plan_predict(const nw_sweep *sweep, nw_compressing_plan *work,
                                      nw_allowance allowance, nw_forecast *forecast)
{
    nw_compression *first = work->all.items;
    const nw_needs needs = nw_compressions_needs(&work->all);
    nw_budget budget;
    NW_TRY(nw_budget_fit(sweep->model, &sweep->extent, needs, allowance.limit, allowance.was_given, &budget));
    *forecast = (nw_forecast){.bits_per_weight = nw_recipe_bits_per_weight(&first->recipe),
                              .int8_gain = work->int8_gain,
                              .gguf_bytes = work->gguf_bytes,
                              .rates = nw_rates_scaled(*work->rates, sweep->extent.threads)};
    nw_forecast_budget(forecast, &budget);
    for (int place = 0; place < work->all.count; place++) {
        nw_estimator *estimator = &first[place].estimator;
        estimator->kept_bytes = budget.kept_bytes;
        estimator->keeps_team_copies = budget.team_copies_bytes > 0;
        estimator->serves_experts = first->job->plan.hidden_model;
        estimator->rates = nw_rates_scaled(work->rates[place], sweep->extent.threads);
        add_times(first->job, estimator, forecast);
    }
    add_disk(sweep, work, forecast);
    NW_TRY(work->measuring ? add_measuring(sweep, work->measuring, allowance, forecast) : NW_OK);
    forecast->scratch += needs.scratch;
    return NW_OK;
}

static nw_status prepare(nw_sweep *sweep, const nw_job *job, void *self)
{
    return nw_compressing_plan_prepare(sweep, job, 1, NULL, self);
}

static nw_status predict(const nw_sweep *sweep, void *self, nw_allowance allowance, nw_forecast *forecast)
{
    return nw_compressing_plan_predict(sweep, self, allowance, forecast);
}

static void release(void *self)
{
    nw_compressions_free(&((nw_compressing_plan *)self)->all);
}

const nw_planner nw_compress_planner = {sizeof(nw_compressing_plan), prepare, predict, release};
