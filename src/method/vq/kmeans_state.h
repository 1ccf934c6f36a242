/* What the files of K-means share. Calls that return a status are collective, and agree on it. */
#pragma once

#include "base/memory.h"
#include "base/numbers.h"
#include "encoding/tensor.h"
#include "kernels/nearest/nearest.h"
#include "kernels/nearest/totals.h"
#include "method/vq/kmeans.h"

/* A sample is made of tiles: this many consecutive rows of one group, which share their weights. */
enum { NW_TILE_ROWS = 256 };

/* One group's weights, in the units of the search and of the integer sums. */
typedef struct {
    float roots[NW_MAX_DIM];    /* for nw_tree_search_roots */
    double weights[NW_MAX_DIM]; /* whole numbers */
    double loss_unit;           /* from a distance under `roots` to the integer loss */
    double importance;          /* how often its tiles are worth sampling; the mean is 1 */
    double rate, progress;      /* the share of its tiles in the current sample, and in all before */
} nw_kmeans_group;

typedef struct {
    nw_cluster *cluster;
    const nw_points *points;
    nw_codebook *codebook;
    uint64_t key;
    nw_pool pool;
    nw_tree *tree;
    nw_kmeans_group *groups;
    double value_units[NW_MAX_DIM]; /* from weight * value to the integer sum */
    double largest;                 /* no value or centroid is of greater magnitude */
    double energy;                  /* the points' weighted squares, in the units of the loss */
    double least_rate;              /* of any group in the current sample */
    bool amends;   /* the totals are of all points as now assigned, so a full pass adds only the changes */
    int tables;    /* one for each thread */
    int64_t *sums; /* [tables, nw_kmeans_table_size]; a pass leaves this rank's share of the total first */
} nw_kmeans;

/* A table of sums is the centroids' totals, and then the loss, alone in a cache line. */
static inline int64_t nw_kmeans_table_size(int64_t centroids, int dim)
{
    return centroids * 2 * nw_totals_half(dim) + 8;
}

/* Where a point is among this rank's, given its row in the whole matrix. */
static inline int64_t nw_kmeans_position(const nw_points *points, int64_t group, int64_t row)
{
    return group * points->rows.count + row - points->rows.first;
}

/* A schedule has three stages: `roaming` mini-batch steps on small samples, `settling` steps on large ones,
 * and then plain Lloyd iterations, up to `steps` in all. */
typedef struct {
    int64_t roaming, settling, steps;
    double per_centroid;                          /* points, in the whole matrix */
    double first_share, middle_share, last_share; /* of the points, as the first two stages begin and end */
} nw_kmeans_plan;

typedef struct {
    double share, relaxation;
} nw_kmeans_step;

/* Local. */
nw_kmeans_plan nw_kmeans_make_plan(const nw_kmeans_settings *settings, int64_t total_points,
                                   int64_t centroids);
nw_kmeans_step nw_kmeans_step_at(const nw_kmeans_plan *plan, int64_t index);

/* Chooses the units, which depend on the whole matrix alone, and on the centroids if `seeded`. */
nw_status nw_kmeans_measure(nw_kmeans *state, bool seeded);
/* Local. What it holds. */
int64_t nw_kmeans_measure_bytes(int64_t groups, int dim);

/* Local. Moves on to the next sample, of about `share` of the points. With 1, it is all of them. */
void nw_kmeans_next_sample(nw_kmeans *state, double share);
/* Local. Whether the sample holds rows [tile * NW_TILE_ROWS, (tile + 1) * NW_TILE_ROWS) of a group. */
bool nw_kmeans_sampled(const nw_kmeans *state, int64_t group, int64_t tile);

nw_status nw_kmeans_seed(nw_kmeans *state, nw_init init);
/* Local. About how many points seeding draws from, and the bytes that it takes. */
int64_t nw_kmeans_seed_points(int64_t centroids);
int64_t nw_kmeans_seed_bytes(int64_t total_rows, int64_t centroids, int dim);

/* Assigns the points of the current sample, and totals their sums if there are tables. */
nw_status nw_kmeans_pass(nw_kmeans *state);
/* Local. The last pass's loss, as a share of the energy. */
double nw_kmeans_loss(const nw_kmeans *state);
/* Collective. Moves each centroid `relaxation` times the way to its points' mean. Returns whether any moved.
 */
bool nw_kmeans_move(nw_kmeans *state, double relaxation);
