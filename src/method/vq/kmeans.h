/* Weighted K-means over the subvectors of a matrix whose rows are spread over ranks.
 *
 * Calls are collective, use all OpenMP threads, agree on their status, return NW_STOPPED within about a
 * second of a stop request, and give the same bits however the rows are spread. */
#pragma once

#include "cluster/cluster.h"
#include "encoding/tensor.h"

/* Subvector (group, row) is `dim` consecutive weights of a row. Values and weights are finite, of any
 * magnitude; weights are not negative, and may all be zero. */
typedef struct {
    int64_t total_rows;
    nw_range rows; /* this rank's; may be empty */
    int64_t groups;
    int dim;              /* 1 to NW_MAX_DIM */
    const float *values;  /* [groups, rows.count, dim], with 16 readable floats past the end */
    const float *weights; /* [groups, dim], the same on every rank */
} nw_points;

typedef enum { NW_INIT_KMEANS_PP, NW_INIT_RANDOM } nw_init;
typedef enum { NW_SCHEDULE_FAST, NW_SCHEDULE_PAPER } nw_schedule;

typedef struct {
    nw_init init;
    nw_schedule schedule;
    int64_t iterations; /* paper: at most this many; fast: the loss of this many, sooner */
    uint64_t key;       /* for nw_random */
} nw_kmeans_settings;

/* The caller owns both arrays. */
typedef struct {
    int64_t count;        /* 1 to 65536, and at most total_rows * groups */
    float *centroids;     /* [count, dim], the same on every rank */
    uint16_t *assignment; /* [groups, rows.count]; on entry a guess, which affects speed alone */
} nw_codebook;

/* The weighted loss, as a share of the points' weighted squares, against passes over the data.
 * A long run is thinned to fit. */
enum { NW_HISTORY_STEPS = 32 };
typedef struct {
    int64_t steps;
    double passes[NW_HISTORY_STEPS], loss[NW_HISTORY_STEPS];
} nw_history;

/* Seeds the centroids and iterates. The assignment is left as a good guess for nw_kmeans_assign. */
nw_status nw_kmeans_fit(nw_cluster *cluster, const nw_points *points, const nw_kmeans_settings *settings,
                        nw_codebook *codebook, nw_history *history);

/* Plain full iterations from the centroids given. */
nw_status nw_kmeans_refit(nw_cluster *cluster, const nw_points *points, int64_t iterations,
                          nw_codebook *codebook);

/* Gives every point its nearest centroid, exactly. */
nw_status nw_kmeans_assign(nw_cluster *cluster, const nw_points *points, nw_codebook *codebook);

/* Local. Passes over all points that nw_kmeans_fit costs at most, seeding included. */
double nw_kmeans_passes(const nw_kmeans_settings *settings, int64_t total_points, int64_t centroids);

/* Local. The most that these calls hold for the subvectors of a VQ layout. Nothing is kept for each point. */
int64_t nw_kmeans_bytes(const nw_layout *layout, int threads);

/* Local. How many steps a fit takes at most. */
int64_t nw_kmeans_steps(const nw_kmeans_settings *settings, int64_t total_points, int64_t centroids);

/* Local. The bytes that every rank gathers in one step, and in seeding. A sum counts as two gathers. */
enum { NW_KMEANS_GATHERS_A_STEP = 4 };
double nw_kmeans_step_bytes(const nw_layout *layout);
double nw_kmeans_seeding_bytes(const nw_layout *layout, nw_init init);
