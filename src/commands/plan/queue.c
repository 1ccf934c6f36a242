#include "commands/plan/queue.h"

#include <math.h>

#include "base/numbers.h"

#define TIME_MARGIN 1.3
/* Slurm may warn a minute early, and a run takes some minutes to read its text and its checkpoint. */
#define STARTING_SECONDS 300.0
#define LONGEST_WARNING_SECONDS 65535.0

/* At half the rate that the plan assumes, since other jobs use the file system too. */
static double saving_seconds(const nw_forecast *forecast, const nw_plan_options *options)
{
    return 2 * (double)forecast->checkpoint / (double)nw_min(options->file_system, options->network);
}

/* A short run gives a quarter of its time to each of its ends, and keeps half for the work. */
int64_t nw_least_minutes(const nw_forecast *forecast, const nw_plan_options *options)
{
    const double step = TIME_MARGIN * forecast->longest_step, saving = saving_seconds(forecast, options);
    const double seconds = fmin(2 * step, step + STARTING_SECONDS + fmax(saving, NW_USUAL_WARNING_SECONDS));
    return (int64_t)fmax(ceil(fmax(seconds, 4 * saving) / 60), 1);
}

nw_booking nw_book(const nw_forecast *forecast, const nw_plan_options *options)
{
    const double seconds = nw_forecast_seconds(forecast),
                 warning = fmin(ceil(fmax(saving_seconds(forecast, options), NW_USUAL_WARNING_SECONDS)),
                                LONGEST_WARNING_SECONDS),
                 wanted = floor((TIME_MARGIN * seconds + warning + STARTING_SECONDS) / 60),
                 allowed = floor(options->site.max_time / 60);
    if (options->site.max_time == 0 || wanted <= allowed)
        return (nw_booking){(int64_t)wanted, (int64_t)warning, 0, true};
    const double run = 60 * allowed, ending = fmin(warning, run / 4),
                 work = run - ending - fmin(STARTING_SECONDS, run / 4);
    /* A stop loses the step that is under way. */
    const double kept = fmax(work - forecast->longest_step / 2, work / 2);
    return (nw_booking){(int64_t)allowed, (int64_t)ending, (int64_t)ceil(fmax(seconds - work, 0) / kept),
                        TIME_MARGIN * seconds <= work};
}
