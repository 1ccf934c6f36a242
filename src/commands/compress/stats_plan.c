/* What `nowag stats` would take. */
#include <math.h>

#include "allocate/file_size.h"
#include "base/numbers.h"
#include "commands/compress/stats_needs.h"
#include "commands/plan/passes.h"
#include "sweep/disk.h"
#include "sweep/rounds.h"

typedef struct {
    const nw_job *job;
    nw_pass_rates rates;
} planning;

static nw_status prepare(nw_sweep *sweep, const nw_job *job, void *self)
{
    planning *work = self;
    work->job = job;
    NW_TRY(nw_count_calibration(sweep));
    return nw_find_pass_rates(job, sweep->config, &sweep->extent, &work->rates);
}

/* A float for each column of a matrix and of a router, and the GGUF's entries for them. */
static int64_t imatrix_bytes(const nw_model *model)
{
    enum { HEADER_BYTES = 4096, ENTRY_BYTES = 256, MORE_ENTRIES = 3 };
    int64_t bytes = HEADER_BYTES + 4 * model->config.hidden;
    for (const nw_block_shape *shape = model->blocks; shape < model->blocks + model->config.blocks; shape++) {
        bytes += MORE_ENTRIES * (ENTRY_BYTES + 4 * model->config.hidden);
        for (const nw_slot *slot = shape->slots; slot < shape->slots + shape->matrix_count; slot++)
            bytes += 4 * (slot->layout.columns + 1) + (slot->expert > 1 ? 0 : ENTRY_BYTES);
    }
    return bytes;
}

static nw_status predict(const nw_sweep *sweep, void *self, nw_allowance allowance, nw_forecast *forecast)
{
    const planning *work = self;
    const nw_model *model = sweep->model;
    const nw_extent *extent = &sweep->extent;
    nw_budget budget;
    NW_TRY(nw_budget_fit(model, extent, nw_stats_needs(model, extent), allowance.limit, allowance.was_given,
                         &budget));
    const double flops = work->rates.flops * extent->threads,
                 rounds = nw_rounds_of(extent, extent->windows[0]),
                 window = nw_window_flops(model, extent->length) / flops;
    const int64_t weights = nw_weights_bytes(model), output = imatrix_bytes(model),
                  checkpoint =
                      nw_sweep_checkpoint_bytes(sweep->config, extent) + nw_stats_checkpoint_bytes(model);
    *forecast = (nw_forecast){
        .output = output,
        .checkpoint = checkpoint,
        .disk = {output, 2 * checkpoint, checkpoint + nw_max(checkpoint, output)},
        .transfer = nw_delivery_seconds(work->job, extent, weights, budget.reads_ahead ? rounds * window : 0),
        .calibrate = rounds * window,
        .longest_step = fmin(rounds, 1) * window / (double)model->config.blocks,
        .sent_bytes = extent->ranks > extent->ranks_sharing_memory ? (double)weights : 0,
        .int8_gain = work->rates.int8_gain,
        .rates.flops = flops};
    nw_forecast_budget(forecast, &budget);
    return NW_OK;
}

const nw_planner nw_stats_planner = {sizeof(planning), prepare, predict, NULL};
