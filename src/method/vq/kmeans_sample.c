/* Rotating samples. Groups that carry more of the loss are sampled more often and then count for less, so a
 * sample's sums estimate the whole matrix's. Successive samples cover a group before they repeat a tile. */
#include <math.h>

#include "method/vq/kmeans_state.h"

/* Steps of this size spread a group's sampled tiles evenly over the rows, and so over the ranks. */
#define GOLDEN_STEP 0.6180339887498949
enum { FILLING_ROUNDS = 8 };

/* The factor from importance to rate, given that no rate exceeds 1. */
static double rate_factor(const nw_kmeans *state, double share)
{
    double factor = share;
    for (int round = 0; round < FILLING_ROUNDS; round++) {
        double wanted = share * (double)state->points->groups, open = 0;
        for (int64_t group = 0; group < state->points->groups; group++) {
            double importance = state->groups[group].importance;
            if (importance * factor >= 1)
                wanted -= 1;
            else
                open += importance;
        }
        if (open > 0)
            factor = fmax(factor, wanted / open);
    }
    return factor;
}

void nw_kmeans_next_sample(nw_kmeans *state, double share)
{
    double factor = share < 1 ? rate_factor(state, share) : 0;
    state->least_rate = 1;
    for (int64_t i = 0; i < state->points->groups; i++) {
        nw_kmeans_group *group = state->groups + i;
        group->progress += group->rate;
        group->rate = share < 1 ? fmin(1, group->importance * factor) : 1;
        state->least_rate = fmin(state->least_rate, group->rate);
    }
}

bool nw_kmeans_sampled(const nw_kmeans *state, int64_t group, int64_t tile)
{
    const nw_kmeans_group *units = state->groups + group;
    double phase = nw_random_unit(state->key, (uint64_t)group) + (double)tile * GOLDEN_STEP + units->progress;
    return phase - (double)(int64_t)phase + units->rate >= 1;
}
