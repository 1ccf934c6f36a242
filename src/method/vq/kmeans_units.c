/* Units for K-means. Sums are 64-bit integers, so that their order cannot matter. Each unit is as fine as it
 * can be while the sum over the whole matrix still fits, whatever the magnitudes of the values and weights.
 */
#include <math.h>

#include "method/vq/kmeans_state.h"

#define SUM_LIMIT 0x1p61
#define TERM_LIMIT 0x1p50 /* of nw_add_totals */
/* A weight that is not zero counts at least this much in the sums: among 2^25 points, 2^-24 of the mean
 * weight. So a centroid that has only very light points still moves to them. */
#define LEAST_WEIGHT 0x1p12
/* Where the search sees the largest value: squares neither overflow nor, for small gaps, underflow. */
#define SEARCH_MAGNITUDE 0x1p40
/* The share of a sample that is spread evenly, whatever the weights. */
#define EVEN_SHARE 0.25

static void find_peaks(const nw_points *points, double *peaks)
{
    int dim = points->dim;
#pragma omp parallel for schedule(static)
    for (int64_t group = 0; group < points->groups; group++) {
        const float *values = points->values + group * points->rows.count * dim;
        float highest[NW_MAX_DIM] = {0};
        for (int64_t row = 0; row < points->rows.count; row++)
            for (int j = 0; j < dim; j++) {
                float magnitude = fabsf(values[row * dim + j]);
                highest[j] = magnitude > highest[j] ? magnitude : highest[j];
            }
        for (int j = 0; j < dim; j++)
            peaks[group * dim + j] = highest[j];
    }
}

/* Returns the coordinate's total weight over all points. */
static double choose_sum_units(nw_kmeans *state, const double *peaks, int j)
{
    const nw_points *points = state->points;
    double rows = (double)points->total_rows, total = 0, reach = 0;
    for (int64_t group = 0; group < points->groups; group++)
        total += rows * points->weights[group * points->dim + j];
    for (int64_t group = 0; group < points->groups; group++) {
        double weight = points->weights[group * points->dim + j];
        double whole = weight > 0 ? fmax(rint(weight / total * SUM_LIMIT), LEAST_WEIGHT) : 0;
        state->groups[group].weights[j] = whole;
        reach += rows * whole * peaks[group * points->dim + j];
    }
    state->value_units[j] = reach > 0 ? fmin(SUM_LIMIT, rows * TERM_LIMIT) / reach : 1;
    return total;
}

static void choose_search_units(nw_kmeans *state, double total_weight)
{
    const nw_points *points = state->points;
    double largest = state->largest > 0 ? state->largest : 1;
    /* A power of two, so that equal weights cost the search no rounding. */
    double scale = ldexp(1, ilogb(fmin(SEARCH_MAGNITUDE / largest, 0x1p120)));
    /* No gap is wider than twice the largest magnitude. */
    double loss_unit = total_weight > 0 ? SUM_LIMIT / (total_weight * 4 * largest * largest) : 0;
    for (int64_t group = 0; group < points->groups; group++) {
        const float *weights = points->weights + group * points->dim;
        double heaviest = 0;
        for (int j = 0; j < points->dim; j++)
            heaviest = fmax(heaviest, weights[j]);
        for (int j = 0; j < points->dim && heaviest > 0; j++)
            state->groups[group].roots[j] = (float)(sqrt(weights[j] / heaviest) * scale);
        state->groups[group].loss_unit = loss_unit * heaviest / (scale * scale);
    }
}

static void find_energies(const nw_kmeans *state, int64_t *energies)
{
    const nw_points *points = state->points;
    int dim = points->dim;
#pragma omp parallel for schedule(static)
    for (int64_t group = 0; group < points->groups; group++) {
        const float *values = points->values + group * points->rows.count * dim;
        const nw_kmeans_group *units = state->groups + group;
        int64_t energy = 0;
        for (int64_t row = 0; row < points->rows.count; row++) {
            float squares = 0;
            for (int j = 0; j < dim; j++) {
                float scaled = values[row * dim + j] * units->roots[j];
                squares += scaled * scaled;
            }
            energy += llrint(squares * units->loss_unit);
        }
        energies[group] = energy;
    }
}

typedef struct {
    double *peaks;     /* [groups, dim]: the largest magnitudes */
    int64_t *energies; /* [groups]: the weighted squares */
} group_sizes;

static group_sizes set_up(nw_pool *pool, int64_t groups, int dim)
{
    return (group_sizes){NW_NEW(pool, double, groups *dim), NW_NEW(pool, int64_t, groups)};
}

int64_t nw_kmeans_measure_bytes(int64_t groups, int dim)
{
    nw_pool counter = NW_COUNTING_POOL;
    set_up(&counter, groups, dim);
    return counter.bytes;
}

static void measure(nw_kmeans *state, bool seeded, double *peaks, int64_t *energies)
{
    const nw_points *points = state->points;
    find_peaks(points, peaks);
    nw_cluster_max(state->cluster, peaks, points->groups * points->dim);
    for (int64_t i = 0; i < points->groups * points->dim; i++)
        state->largest = fmax(state->largest, peaks[i]);
    for (int64_t i = 0; seeded && i < state->codebook->count * points->dim; i++)
        state->largest = fmax(state->largest, fabsf(state->codebook->centroids[i]));
    double total_weight = 0;
    for (int j = 0; j < points->dim; j++)
        total_weight += choose_sum_units(state, peaks, j);
    choose_search_units(state, total_weight);
    if (seeded)
        return; /* Only a fit from the start samples the points and reports its loss. */

    find_energies(state, energies);
    nw_cluster_sum(state->cluster, energies, points->groups);
    for (int64_t group = 0; group < points->groups; group++)
        state->energy += (double)energies[group];
    for (int64_t group = 0; group < points->groups; group++) {
        double relative =
            state->energy > 0 ? (double)energies[group] * (double)points->groups / state->energy : 1;
        state->groups[group].importance = EVEN_SHARE + (1 - EVEN_SHARE) * relative;
    }
}

nw_status nw_kmeans_measure(nw_kmeans *state, bool seeded)
{
    nw_pool pool = {0};
    group_sizes sizes = set_up(&pool, state->points->groups, state->points->dim);
    nw_status status = nw_cluster_agree(state->cluster, nw_pool_status(&pool));
    if (status == NW_OK)
        measure(state, seeded, sizes.peaks, sizes.energies);
    nw_pool_free(&pool);
    return status;
}
