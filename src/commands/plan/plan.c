/* `nowag plan`: what a command would take, on ranks that need not be there. */
#include <omp.h>

#include "allocate/file_size.h"
#include "base/log.h"
#include "base/numbers.h"
#include "commands/commands.h"
#include "commands/plan/models.h"
#include "commands/plan/site.h"
#include "kernels/tier.h"
#include "sweep/disk.h"

/* Cores are slower side by side than alone, so the measurement loads as many as the job would. */
static int64_t measuring_threads(const nw_job *job, int64_t own_cores)
{
    if (nw_plans_for_site(&job->plan))
        return job->plan.site.cores ? nw_min(job->plan.site.cores, own_cores) : own_cores;
    const int64_t ranks = nw_max(job->plan.ranks, 1);
    return nw_min(ranks * (job->sweep.threads ? job->sweep.threads : nw_max(own_cores / ranks, 1)),
                  own_cores);
}

/* What the disks of the output and of --checkpoint-dir must hold. They are one unless both are known. */
typedef struct {
    int64_t output, checkpoints;
} disk_shares;

static void warn_of_small_disk(const char *path, int64_t needed, const char *advice)
{
    const int64_t free_bytes = nw_disk_of(path).free_bytes;
    if (needed > free_bytes)
        nw_warn("the disk of %s has %s free, and the job needs up to %s there; %s", path,
                nw_bytes_text(free_bytes).text, nw_bytes_text(needed).text, advice);
}

static disk_shares share_out_disk(const nw_job *job, const nw_placement *placement)
{
    /* The job's record, which is there twice while it is rewritten. */
    enum { RECORD_BYTES = 4096, RUN_BYTES = 256 };
    const nw_forecast *forecast = &placement->forecast;
    const int64_t record = forecast->disk.output
                               ? 2 * (RECORD_BYTES + RUN_BYTES * placement->booking.requeues)
                               : 0,
                  alone = forecast->disk.output + record, both = forecast->disk.both + record;
    const char *output = job->output, *folder = job->checkpoint_dir;
    const bool is_apart = folder && forecast->disk.output > 0 &&
                          (!output || nw_disk_of(output).device != nw_disk_of(folder).device);
    if (is_apart) {
        warn_of_small_disk(folder, forecast->disk.checkpoints, "choose another --checkpoint-dir");
        if (output)
            warn_of_small_disk(output, alone, "choose another place");
        return (disk_shares){alone, forecast->disk.checkpoints};
    }
    if (folder || output)
        warn_of_small_disk(folder ? folder : output, both, "give a --checkpoint-dir on another disk");
    return (disk_shares){both, 0};
}

static json_t *real_if_any(double value)
{
    return value > 0 ? json_real(value) : NULL;
}

static json_t *integer_if_any(int64_t value)
{
    return value > 0 ? json_integer(value) : NULL;
}

static json_t *describe_placement(const nw_placement *placement)
{
    return json_pack("{sI sI sI sI sf sf sI sI}", "nodes", (json_int_t)placement->nodes, "ranks",
                     (json_int_t)placement->ranks, "ranks_per_node", (json_int_t)placement->ranks_per_node,
                     "threads", (json_int_t)placement->threads, "seconds",
                     nw_forecast_seconds(&placement->forecast), "core_hours", nw_core_hours(placement),
                     "requeues", (json_int_t)placement->booking.requeues, "bytes_per_node",
                     (json_int_t)placement->forecast.peak * placement->ranks_per_node);
}

static json_t *describe_phases(const nw_forecast *forecast)
{
    /* A compression has always had its three phases, even those that take no time. */
    const bool compresses = forecast->rates.weights > 0;
    return json_pack("{so* sf so* so* so* so*}", "allocate", real_if_any(forecast->allocate), "transfer",
                     forecast->transfer, "calibrate",
                     compresses || forecast->score == 0 ? json_real(forecast->calibrate) : NULL, "compress",
                     compresses ? json_real(forecast->compress) : NULL, "train", real_if_any(forecast->train),
                     "score", real_if_any(forecast->score));
}

static json_t *describe_needs(const nw_planned_job *planned, const nw_placement *placement)
{
    const nw_forecast *forecast = &placement->forecast;
    const nw_model *model = planned->sweep->model;
    const disk_shares disk = share_out_disk(planned->job, placement);
    return json_pack(
        "{sI sI sI sI sI sI sI so* so* so sI so* so* ss s{sf so* so* so*} s{sI sI so*}}",
        "peak_bytes_per_rank", (json_int_t)forecast->peak, "minimum_bytes_per_rank",
        (json_int_t)forecast->minimum, "output_bytes", (json_int_t)forecast->output, "scratch_bytes",
        (json_int_t)forecast->scratch, "scratch_bytes_per_node",
        (json_int_t)forecast->scratch * placement->ranks_per_node, "checkpoint_bytes",
        (json_int_t)forecast->checkpoint, "disk_bytes", (json_int_t)disk.output, "checkpoint_dir_bytes",
        integer_if_any(disk.checkpoints), "download_bytes",
        integer_if_any(model->source ? 0 : nw_weights_bytes(model)), "phase_seconds",
        describe_phases(forecast), "sent_bytes", (json_int_t)forecast->sent_bytes, "bits_per_weight",
        real_if_any(forecast->bits_per_weight), "gguf_bytes", integer_if_any(forecast->gguf_bytes), "kernels",
        nw_tier_name(nw_tier_current()), "rates", "flops", forecast->rates.flops, "subvectors",
        real_if_any(forecast->rates.subvectors), "weights", real_if_any(forecast->rates.weights), "int8_gain",
        real_if_any(forecast->int8_gain), "allocation", "minutes", (json_int_t)placement->booking.minutes,
        "warning_seconds", (json_int_t)placement->booking.warning_seconds, "bytes_per_node",
        integer_if_any(placement->asked_bytes));
}

static nw_status describe(const nw_planned_job *planned, const nw_placements *placements, json_t **result)
{
    const nw_placement *chosen = &placements->items[placements->chosen];
    json_t *choices = json_array();
    *result = describe_placement(chosen);
    int failed = json_object_update_new(*result, describe_needs(planned, chosen));
    for (int index = 0; index < placements->count; index++)
        failed |= json_array_append_new(choices, describe_placement(&placements->items[index]));
    failed |= json_object_set_new(*result, "choices", choices);
    return failed ? nw_fail(NW_FAILED, "out of memory") : NW_OK;
}

static nw_status plan(const nw_planned_job *planned, nw_placements *placements, json_t **result)
{
    const nw_job *job = planned->job;
    nw_sweep *sweep = planned->sweep;
    NW_TRY(planned->planner == &nw_eval_planner ? nw_open_scored_model(job, &sweep->loader.model)
                                                : nw_open_planned_model(job->model, &sweep->loader.model));
    sweep->extent =
        (nw_extent){.precision = job->sweep.precision,
                    .ranks = 1,
                    .ranks_sharing_memory = 1,
                    .threads = 1,
                    /* The default scratch folder of this machine says nothing about the job's. */
                    .scratch_in_memory = job->sweep.scratch && nw_scratch_is_in_memory(job->sweep.scratch)};
    omp_set_num_threads((int)measuring_threads(job, planned->own_cores));
    NW_TRY(planned->planner->prepare(sweep, job, planned->self));
    NW_TRY(nw_place(planned, placements));
    return describe(planned, placements, result);
}

nw_status nw_plan(const nw_job *job, json_t **result)
{
#define PLANNER_OF(name, planner) &(planner),
    static const nw_planner *const planners[] = {NW_PLANNED_COMMANDS(PLANNER_OF)};
    nw_sweep sweep = {.cluster = nw_cluster_alone(),
                      .options = &job->sweep,
                      .coordinates = true,
                      .model = &sweep.loader.model,
                      .config = &sweep.loader.model.config};
    const nw_planner *planner = planners[job->plan.command];
    const nw_planned_job planned = {job, &sweep, planner, nw_alloc(1, planner->bytes),
                                    nw_cluster_fair_cores(sweep.cluster)};
    nw_placements placements;
    const nw_status status = planned.self ? plan(&planned, &placements, result) : NW_FAILED;
    if (planned.self && planner->release)
        planner->release(planned.self);
    nw_sweep_close(&sweep);
    nw_free(planned.self);
    return status;
}
