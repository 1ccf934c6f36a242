#include "calibrate/drift.h"

#include <math.h>

#include "calibrate/calibrate.h"

/* After a token's differences: its size in the dense stream, and the trusted part of its window's typical
 * size. */
enum { SIZE, WORTH };

double nw_root_mean_square(const float *row, int64_t width, double epsilon)
{
    enum { CHAINS = 8 }; /* of additions, which do not wait for each other */
    double parts[CHAINS] = {0}, squares = 1e-20;
    int64_t j = 0;
    for (; j + CHAINS <= width; j += CHAINS)
        for (int chain = 0; chain < CHAINS; chain++)
            parts[chain] += (double)row[j + chain] * row[j + chain];
    for (; j < width; j++)
        squares += (double)row[j] * row[j];
    for (int chain = 0; chain < CHAINS; chain++)
        squares += parts[chain];
    return sqrt(squares / (double)width + epsilon);
}

float nw_trust(double dense_size, double followed_size)
{
    const double ratio = fmin(1, 1.5 * dense_size / followed_size);
    return (float)(ratio * ratio);
}

nw_status nw_keep_drift(const nw_sweep *sweep, const nw_round *round, int followed_stream, nw_states *drifts,
                        float *room)
{
    const int64_t length = sweep->extent.length, hidden = sweep->config->hidden,
                  width = nw_drift_floats(sweep->config);
    if (!round->keeps)
        return NW_OK;
    NW_TRY(nw_states_get(&sweep->streams[NW_DENSE_STREAM], round->own, round->output));
    NW_TRY(nw_states_get(&sweep->streams[followed_stream], round->own, round->input));
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < length; token++) {
        const float *dense = round->output + token * sweep->config->state_width,
                    *followed = round->input + token * sweep->config->state_width;
        float *drift = room + token * width;
        for (int64_t j = 0; j < hidden; j++)
            drift[j] = dense[j] - followed[j];
        drift[hidden + SIZE] = (float)nw_root_mean_square(dense, hidden, 0);
        drift[hidden + WORTH] = nw_trust(drift[hidden + SIZE], nw_root_mean_square(followed, hidden, 0));
    }
    /* A harmonic mean, which sinks do not move. It makes these weights add up with those of unweighed
     * windows. */
    double inverses = 0;
    for (int64_t token = 0; token < length; token++)
        inverses += 1.0 / room[token * width + hidden + SIZE];
    for (int64_t token = 0; token < length; token++)
        room[token * width + hidden + WORTH] *= (float)((double)length / inverses);
    return nw_states_put(drifts, round->own, room);
}

/* If every route of a token gave its wanted output, their weighted sum would cancel the drift. As for any
 * matrix that feeds the stream, a token counts by one over the size that the stream will have, here with this
 * route alone added. Outputs that are not simply added to the stream cannot cancel it, and take no share. */
float nw_wanted_output_of_route(const nw_config *config, int expert, const nw_routed *route,
                                const float *drift, const float *output, float *wanted)
{
    const nw_expert_ends ends = nw_ends_of_expert(config, expert);
    const int64_t hidden = config->hidden;
    const double added =
        route->weight * config->residual_multiplier * nw_root_mean_square(output, ends.width, 0);
    const double worth = drift[hidden + WORTH] / hypot(drift[hidden + SIZE], added);
    const float weight = (float)(worth * route->weight),
                share = route->total > 0 && ends.output == 0
                            ? (float)(worth * route->weight / route->total / config->residual_multiplier)
                            : 0;
    for (int64_t j = 0; j < ends.width; j++)
        wanted[j] = weight * output[j] + share * drift[j];
    return weight;
}
