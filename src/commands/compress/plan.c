/* What a compression would take, from the job's own set-up and a few seconds on this CPU. */
#include <math.h>

#include "allocate/measure.h"
#include "base/numbers.h"
#include "commands/compress/needs.h"
#include "commands/compress/step.h"
#include "commands/plan.h"
#include "cost/traffic.h"
#include "kernels/tier.h"
#include "recipe/as_export.h"
#include "sweep/ids.h"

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

static nw_status prepare(nw_sweep *sweep, nw_compression *compression)
{
    const nw_job *job = compression->job;
    bool has_files = sweep->model->source != NULL;
    if (has_files && !job->recipe.stats && job->sweep.calib.count == 0)
        NW_TRY(check_tokenizer(job->model));
    return nw_compression_prepare(sweep, has_files && job->sweep.calib.count > 0, compression);
}

/* A measurement comes first, so the job needs the greater of each part of the two budgets. Its blocks' inputs
 * go to scratch unless --memory has room for them. */
static nw_status add_measuring(const nw_sweep *sweep, const nw_job *job, nw_budget *budget,
                               int64_t *checkpoint, double *flops)
{
    if (!nw_needs_sensitivity(&job->recipe) || !nw_may_measure(&job->recipe))
        return NW_OK;
    const nw_extent extent = nw_measuring_extent(&job->recipe, &sweep->extent);
    nw_budget own;
    NW_TRY(nw_measuring_budget(sweep->model, &extent, job->sweep.memory ? job->sweep.memory : INT64_MAX,
                               job->sweep.memory > 0, &own));
    if (!job->sweep.memory)
        NW_TRY(nw_measuring_budget(sweep->model, &extent, nw_max(own.minimum, budget->peak), false, &own));
    budget->peak = nw_max(budget->peak, own.peak);
    budget->minimum = nw_max(budget->minimum, own.minimum);
    budget->scratch = nw_max(budget->scratch, own.scratch);
    *checkpoint = (sweep->config->blocks + NW_STREAMS) * extent.windows[0] * extent.length *
                  sweep->config->state_width * (int64_t)sizeof(float);
    *flops = nw_measuring_flops(sweep->model, &extent);
    return NW_OK;
}

static nw_status plan(nw_sweep *sweep, nw_compression *compression, json_t **result)
{
    const nw_job *job = compression->job;
    const nw_extent *extent = &sweep->extent;
    nw_estimator *estimator = &compression->estimator;
    const nw_rates *rates = &estimator->rates;
    nw_budget budget;
    NW_TRY(prepare(sweep, compression));
    const nw_needs needs = nw_compression_needs(compression);
    NW_TRY(nw_budget_fit(sweep->model, extent, needs, job->sweep.memory ? job->sweep.memory : INT64_MAX,
                         job->sweep.memory > 0, &budget));
    int64_t gguf_bytes = 0, measuring_checkpoint = 0;
    double measuring_flops = 0;
    NW_TRY(add_measuring(sweep, job, &budget, &measuring_checkpoint, &measuring_flops));
    NW_TRY(nw_bytes_as_gguf(&compression->recipe, &gguf_bytes));
    estimator->kept_bytes = budget.kept_bytes;
    estimator->serves_experts = job->plan.hidden_model;
    const nw_traffic traffic = nw_estimate_traffic(estimator);
    if (job->plan.typical_core)
        estimator->rates.subvectors = nw_typical_searches(&job->recipe.settings) * extent->threads;
    else
        NW_TRY(nw_rates_measure(&job->recipe.settings, sweep->config, extent, MEASURING_SECONDS,
                                &estimator->rates));
    double int8_gain = NW_TYPICAL_INT8_GAIN;
    if (!job->plan.typical_core)
        NW_TRY(nw_int8_gain_measure(sweep->config, extent, rates, &int8_gain));

    nw_block_cost sum = nw_cost_of_outers(estimator);
    for (int64_t block = 0; block < sweep->config->blocks; block++) {
        nw_block_cost cost = nw_cost_of_block(estimator, block);
        sum.transfer +=
            cost.transfer + nw_file_system_wait(estimator, block, &cost, (double)job->plan.file_system);
        sum.calibrate += cost.calibrate;
        sum.compress += cost.compress;
        sum.products += cost.products;
        sum.output_bytes += cost.output_bytes;
    }
    sum.transfer += traffic.link_bytes / (double)job->plan.network + traffic.messages * SECONDS_A_MESSAGE +
                    fmax(traffic.overlapped_bytes / (double)job->plan.network - sum.products, 0);
    const int64_t scratch = budget.scratch + needs.scratch;
    const double allocating = measuring_flops > 0 ? measuring_flops / rates->product_flops +
                                                        nw_trials_seconds(sweep->model, extent, rates)
                                                  : 0;
    *result = json_pack(
        "{sI sI sI sI sI sf s{so* sf sf sf} sI sf si si ss s{sf sf sf sf}}", "peak_bytes_per_rank",
        (json_int_t)budget.peak, "minimum_bytes_per_rank", (json_int_t)budget.minimum, "output_bytes",
        (json_int_t)sum.output_bytes, "scratch_bytes", (json_int_t)scratch, "checkpoint_bytes",
        (json_int_t)nw_max(nw_states_bytes(sweep->config, extent) + nw_compress_checkpoint_bytes(estimator),
                           measuring_checkpoint),
        "seconds", allocating + sum.transfer + sum.calibrate + sum.compress, "phase_seconds", "allocate",
        allocating > 0 ? json_real(allocating) : NULL, "transfer", sum.transfer, "calibrate", sum.calibrate,
        "compress", sum.compress, "sent_bytes", (json_int_t)traffic.coordinator_bytes, "bits_per_weight",
        nw_recipe_bits_per_weight(&compression->recipe), "ranks", extent->ranks, "threads", extent->threads,
        "kernels", nw_tier_name(nw_tier_current()), "rates", "flops", rates->flops, "subvectors",
        rates->subvectors, "weights", rates->weights, "int8_gain", int8_gain);
    if (!*result || (gguf_bytes && json_object_set_new(*result, "gguf_bytes", json_integer(gguf_bytes)) != 0))
        return nw_fail(NW_FAILED, "out of memory");
    return NW_OK;
}

nw_status nw_plan_compress(nw_sweep *sweep, const nw_job *job, json_t **result)
{
    nw_compression compression = {.job = job};
    const nw_status status = plan(sweep, &compression, result);
    nw_compression_free(&compression);
    return status;
}
