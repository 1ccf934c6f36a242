/* What an evaluation would take, if it keeps checkpoints. */
#include <math.h>
#include <stdlib.h>

#include "allocate/file_size.h"
#include "base/log.h"
#include "base/numbers.h"
#include "commands/eval/tasks.h"
#include "commands/plan/models.h"
#include "commands/plan/passes.h"
#include "sweep/disk.h"
#include "sweep/ids.h"
#include "sweep/rounds.h"

enum { TEXT, TASKS, PARTS };

typedef struct {
    const nw_job *job;
    nw_model against;
    const nw_model *models[2];
    int model_count;
    int64_t windows[PARTS], lengths[PARTS]; /* no windows for a part that the job lacks */
    nw_pass_rates rates;
} planning;

static nw_status count_text(const nw_sweep *sweep, planning *work)
{
    const nw_job *job = work->job;
    NW_TRY(nw_window_length(sweep->options, sweep->model, &work->lengths[TEXT]));
    if (!sweep->model->source || job->eval.text.count == 0) {
        work->windows[TEXT] = job->eval.windows ? job->eval.windows : NW_DEFAULT_SAMPLES;
        if (!job->eval.windows)
            nw_warn("the plan is for %d windows, since counting them needs the model and its --text; give "
                    "--windows for another number",
                    NW_DEFAULT_SAMPLES);
        return NW_OK;
    }
    const nw_window_request request = {
        .length = work->lengths[TEXT], .count = job->eval.windows, .pick = NW_PICK_FIRST};
    nw_windows windows = {0};
    const nw_status status = nw_read_text_windows(sweep->options, nw_tokenizer_path(sweep->model),
                                                  job->eval.text, &request, &windows, NULL);
    work->windows[TEXT] = windows.count;
    free(windows.ids);
    return status;
}

static nw_status prepare(nw_sweep *sweep, const nw_job *job, void *self)
{
    planning *work = self;
    work->job = job;
    work->models[0] = work->models[1] = sweep->model;
    work->model_count = job->eval.against ? 2 : 1;
    bool has_reference = false;
    NW_TRY(job->eval.against ? nw_path_exists(job->eval.against, &has_reference) : NW_OK);
    if (has_reference) {
        NW_TRY(nw_open_planned_model(job->eval.against, &work->against));
        work->models[1] = &work->against;
    }
    const bool reads_tasks = job->eval.tasks.count > 0 && sweep->model->source;
    if (job->eval.tasks.count > 0 && !reads_tasks)
        nw_warn("the plan leaves out the tasks, since counting their tokens needs the model");
    NW_TRY(reads_tasks ? nw_count_task_windows(job, &work->windows[TASKS], &work->lengths[TASKS]) : NW_OK);
    NW_TRY(job->eval.text.count > 0 || !reads_tasks ? count_text(sweep, work) : NW_OK);
    sweep->extent.length = nw_max(work->lengths[TEXT], work->lengths[TASKS]);
    return nw_find_pass_rates(job, sweep->config, &sweep->extent, &work->rates);
}

static nw_status add_part(const planning *work, const nw_extent *extent, nw_allowance allowance,
                          nw_forecast *forecast)
{
    nw_needs needs = nw_scoring_needs(work->models, work->model_count, extent);
    const double rounds = nw_rounds_of(extent, extent->windows[0]);
    int64_t scratch = 0, minimum = 0;
    for (int index = 0; index < work->model_count; index++) {
        const nw_model *model = work->models[index];
        nw_budget budget;
        NW_TRY(nw_budget_fit(model, extent, needs, allowance.limit, allowance.was_given, &budget));
        nw_add_lasting_states(&needs, budget.resident_bytes);
        /* The least budget leaves the first model no states in memory. */
        budget.minimum = minimum = index ? minimum : budget.minimum;
        budget.scratch = scratch += budget.scratch;
        nw_forecast_budget(forecast, &budget);

        const double head = 2 * (double)(model->config.vocabulary * model->config.hidden) *
                            (double)extent->length,
                     blocks = nw_window_flops(model, extent->length),
                     seconds = rounds * (blocks + head) / forecast->rates.flops;
        const int64_t weights = nw_weights_bytes(model),
                      checkpoint = nw_sweep_checkpoint_bytes(&model->config, extent);
        forecast->score += seconds;
        forecast->transfer +=
            nw_delivery_seconds(work->job, extent, weights, budget.reads_ahead ? seconds : 0);
        forecast->sent_bytes += extent->ranks > extent->ranks_sharing_memory ? (double)weights : 0;
        /* The head has no safe point. */
        forecast->longest_step =
            fmax(forecast->longest_step, fmax(work->model_count * rounds * head,
                                              fmin(rounds, 1) * blocks / (double)model->config.blocks) /
                                             forecast->rates.flops);
        /* Each sweep's last checkpoint stays until the evaluation has ended. */
        forecast->checkpoint = nw_max(forecast->checkpoint, checkpoint);
        forecast->disk.checkpoints += checkpoint;
        forecast->disk.both = nw_max(forecast->disk.both, forecast->disk.checkpoints + checkpoint);
    }
    return NW_OK;
}

static nw_status predict(const nw_sweep *sweep, void *self, nw_allowance allowance, nw_forecast *forecast)
{
    const planning *work = self;
    nw_extent extent = sweep->extent;
    *forecast = (nw_forecast){.rates.flops = work->rates.flops * extent.threads};
    for (int part = 0; part < PARTS; part++) {
        extent.windows[0] = work->windows[part];
        extent.length = work->lengths[part];
        NW_TRY(extent.windows[0] ? add_part(work, &extent, allowance, forecast) : NW_OK);
    }
    forecast->disk.checkpoints = forecast->disk.both;
    return NW_OK;
}

static void release(void *self)
{
    nw_model_close(&((planning *)self)->against);
}

const nw_planner nw_eval_planner = {sizeof(planning), prepare, predict, release};
