/* What `nowag plan` asks of each command that it can plan. All calls are local. */
#pragma once

#include "commands/job.h"
#include "commands/plan/planned.h"
#include "cost/rates.h"
#include "sweep/sweep.h"

/* What each rank may use, as nw_budget_fit takes it. */
typedef struct {
    int64_t limit;
    bool was_given;
} nw_allowance;

/* What a command would take on some ranks. */
typedef struct {
    int64_t peak, minimum, scratch; /* bytes on the coordinator */
    int64_t output, checkpoint;     /* the tensors' bytes, and those of the largest checkpoint */
    /* The most that is on disk at once: of the output, of the checkpoints, and of both. */
    struct {
        int64_t output, checkpoints, both;
    } disk;
    double allocate, transfer, calibrate, compress, train, score; /* seconds */
    double longest_step;                                          /* between two safe points */
    double sent_bytes;
    /* Zero where they do not apply. */
    double bits_per_weight, int8_gain;
    int64_t gguf_bytes;
    nw_rates rates;
} nw_forecast;

static inline double nw_forecast_seconds(const nw_forecast *forecast)
{
    return forecast->allocate + forecast->transfer + forecast->calibrate + forecast->compress +
           forecast->train + forecast->score;
}

/* `self` is so many bytes, which start zeroed. The sweep never runs. It has the model, perhaps without
 * weights. */
typedef struct {
    size_t bytes;
    /* Once: refuses what the command would, counts the windows into the sweep's extent, and times this CPU
     * unless the job is for a typical core. The extent has one thread, so rates are a thread's. */
    nw_status (*prepare)(nw_sweep *sweep, const nw_job *job, void *self);
    /* For the ranks and threads that the extent has now. NW_BAD_INPUT if the allowance is too small. */
    nw_status (*predict)(const nw_sweep *sweep, void *self, nw_allowance allowance, nw_forecast *forecast);
    /* NULL, or due even after a failure. */
    void (*release)(void *self);
} nw_planner;

#define NW_DECLARE_PLANNER(name, planner) extern const nw_planner planner;
NW_PLANNED_COMMANDS(NW_DECLARE_PLANNER)
#undef NW_DECLARE_PLANNER
