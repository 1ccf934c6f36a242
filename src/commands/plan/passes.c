#include "commands/plan/passes.h"

#include <math.h>

#include "base/numbers.h"
#include "sweep/ids.h"

nw_status nw_count_calibration(nw_sweep *sweep)
{
    if (sweep->model->source && sweep->options->calib.count > 0)
        return nw_read_calibration(sweep, NW_FITTING);
    sweep->extent.windows[0] = sweep->options->samples ? sweep->options->samples : NW_DEFAULT_SAMPLES;
    return nw_window_length(sweep->options, sweep->model, &sweep->extent.length);
}

nw_status nw_find_pass_rates(const nw_job *job, const nw_config *config, const nw_extent *extent,
                             nw_pass_rates *rates)
{
    const bool rounds = extent->precision == NW_PRECISION_INT8;
    *rates = (nw_pass_rates){NW_TYPICAL_FLOPS_A_THREAD * (rounds ? NW_TYPICAL_INT8_GAIN : 1),
                             NW_TYPICAL_FLOPS_A_THREAD, NW_TYPICAL_INT8_GAIN};
    if (job->plan.typical_core)
        return NW_OK;
    nw_rates measured = {0};
    NW_TRY(nw_forward_rate_measure(config, extent, &measured.flops));
    NW_TRY(nw_int8_gain_measure(config, extent, &measured, &rates->int8_gain));
    rates->flops = measured.flops / extent->threads;
    rates->exact_flops = rates->flops / (rounds ? rates->int8_gain : 1);
    return NW_OK;
}

double nw_window_flops(const nw_model *model, int64_t length)
{
    double flops = 0;
    for (int64_t block = 0; block < model->config.blocks; block++)
        flops += nw_block_flops(&model->config, &model->blocks[block], length);
    return flops;
}

double nw_delivery_seconds(const nw_job *job, const nw_extent *extent, int64_t bytes, double busy_seconds)
{
    /* One node reads no faster than its link carries. */
    const double reading = (double)bytes / (double)nw_min(job->plan.file_system, job->plan.network);
    return fmax(reading - busy_seconds, 0) +
           (extent->ranks > extent->ranks_sharing_memory ? (double)bytes / (double)job->plan.network : 0);
}

void nw_forecast_budget(nw_forecast *forecast, const nw_budget *budget)
{
    forecast->peak = nw_max(forecast->peak, budget->peak);
    forecast->minimum = nw_max(forecast->minimum, budget->minimum);
    forecast->scratch = nw_max(forecast->scratch, budget->scratch);
}
