#include "sweep/meter.h"

#include <math.h>

#include "base/log.h"

nw_phase nw_meter_enter(nw_meter *meter, nw_phase phase)
{
    double now = nw_now();
    nw_phase ended = meter->phase;
    if (meter->phase_start > 0)
        meter->seconds[ended] += now - meter->phase_start;
    meter->phase = phase;
    meter->phase_start = now;
    return ended;
}

void nw_meter_show(nw_meter *meter, double left, double whole, int64_t block, int64_t blocks,
                   const char *doing)
{
    if (meter->work_start == 0) {
        meter->work_start = nw_now();
        meter->first_left = left;
    }
    /* The estimate itself counts for this much evidence. */
    double trust = fmin(1, 0.01 * meter->first_left) + 1e-9;
    double pace = (nw_now() - meter->work_start + trust) / (meter->first_left - left + trust);
    nw_progress(whole > 0 ? 1 - left / whole : 1, left * pace, "block %lld of %lld, %s", (long long)block + 1,
                (long long)blocks, doing);
}

json_t *nw_meter_json(nw_meter *meter)
{
    static const char *const names[NW_PHASES] = {"prepare",  "allocate", "load",       "calibrate",
                                                 "compress", "train",    "checkpoint", "write"};
    nw_meter_enter(meter, meter->phase);
    json_t *seconds = json_object();
    double total = 0;
    for (int phase = 0; phase < NW_PHASES; phase++) {
        total += meter->seconds[phase];
        if (meter->seconds[phase] > 0)
            json_object_set_new(seconds, names[phase], json_real(meter->seconds[phase]));
    }
    json_object_set_new(seconds, "total", json_real(total));
    return seconds;
}
