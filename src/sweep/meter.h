/* Where a sweep's time goes, and how much is left. All calls are local. */
#pragma once

#include <jansson.h>

#include "base/status.h"

/* For estimates before anything is measured: a round figure for f32 GEMM on a server's core. */
#define NW_TYPICAL_FLOPS_A_THREAD 6e10

typedef enum {
    NW_PHASE_PREPARE,
    NW_PHASE_ALLOCATE,
    NW_PHASE_LOAD,
    NW_PHASE_CALIBRATE,
    NW_PHASE_COMPRESS,
    NW_PHASE_TRAIN,
    NW_PHASE_CHECKPOINT,
    NW_PHASE_WRITE,
    NW_PHASES
} nw_phase;

typedef struct {
    double seconds[NW_PHASES];
    nw_phase phase;
    double phase_start;
    /* When the first block began, and the estimate of the work left then. */
    double work_start, first_left;
} nw_meter;

/* Counts the time from now on towards `phase`. Returns the phase that it ends. */
nw_phase nw_meter_enter(nw_meter *meter, nw_phase phase);

/* Shows progress. `left` is the estimated seconds of work left, which the pace so far corrects; `whole` is
 * that of the whole job. */
void nw_meter_show(nw_meter *meter, double left, double whole, int64_t block, int64_t blocks,
                   const char *doing);

/* Seconds by the name of each phase that took any, and "total". */
json_t *nw_meter_json(nw_meter *meter);
