/* How far the followed stream has drifted from the dense one where it reaches a block's experts, and what
 * they aim at to bring it back. */
#pragma once

#include "sweep/experts/routes.h"
#include "sweep/rounds.h"

/* A token's drift is `hidden` floats, and this many more. */
enum { NW_DRIFT_EXTRAS = 2 };

static inline int64_t nw_drift_floats(const nw_config *config)
{
    return config->hidden + NW_DRIFT_EXTRAS;
}

/* Local. Of row[width], with `epsilon` added to the mean. Never 0. */
double nw_root_mean_square(const float *row, int64_t width, double epsilon);

/* Local. From 0 to 1, for a token with those root mean squares in the two streams. One that has blown up in
 * the followed stream alone, as a false attention sink does, would outweigh thousands of others in a fit. */
float nw_trust(double dense_size, double followed_size);

/* Local. Puts the round's window into `drifts`, if it is this rank's to keep. Both streams stand before
 * the experts. It overwrites the round's `input` and `output`. room[length, nw_drift_floats] is scratch. */
nw_status nw_keep_drift(const nw_sweep *sweep, const nw_round *round, int followed_stream, nw_states *drifts,
                        float *room);

/* Local. Gives `wanted` for one route of a token: the dense expert's output, plus a share of
 * the drift. Returns the weight of the route in the fit, by which `wanted` is multiplied already. */
float nw_wanted_output_of_route(const nw_config *config, int expert, const nw_routed *route,
                                const float *drift, const float *output, float *wanted);
