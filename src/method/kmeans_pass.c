/* One iteration of K-means: assign, sum, move. */
#include <math.h>
#include <omp.h>

#include "base/stop.h"
#include "method/kmeans_state.h"

/* Sampled tiles that touch are searched together, up to this many. */
enum { RUN_TILES = 4, RUN_ROWS = RUN_TILES * NW_TILE_ROWS, MERGE_STEP = 1024 };

static void add_points(const nw_kmeans *state, int64_t group, int64_t position, int64_t count,
                       const float *distances, int64_t *table)
{
    const nw_kmeans_group *units = state->groups + group;
    int dim = state->points->dim;
    double discount = state->least_rate / units->rate, loss_unit = units->loss_unit * discount;
    int64_t weights[NW_MAX_DIM];
    double factors[NW_MAX_DIM];
    for (int j = 0; j < dim; j++) {
        weights[j] = (int64_t)ceil(units->weights[j] * discount);
        factors[j] = (double)weights[j] * state->value_units[j];
    }
    const float *values = state->points->values + position * dim;
    const uint16_t *assignment = state->codebook->assignment + position;
    for (int64_t i = 0; i < count; i++) {
        int64_t *sums = table + assignment[i] * nw_kmeans_sum_width(dim);
        for (int j = 0; j < dim; j++) {
            sums[j] += llrint(values[i * dim + j] * factors[j]);
            sums[dim + j] += weights[j];
        }
        sums[2 * dim] += llrint(distances[i] * loss_unit);
    }
}

/* This rank's part of tiles [first_tile, end_tile). `table` may be NULL. */
static void assign_run(const nw_kmeans *state, int64_t group, int64_t first_tile, int64_t end_tile,
                       int64_t *table)
{
    const nw_points *points = state->points;
    int64_t first = nw_max(first_tile * NW_TILE_ROWS, points->rows.first);
    int64_t count = nw_min(end_tile * NW_TILE_ROWS, points->rows.first + points->rows.count) - first;
    if (count <= 0 || nw_stop_requested())
        return;
    int64_t position = nw_kmeans_position(points, group, first);
    float distances[RUN_ROWS];
    nw_tree_search_roots(state->tree, points->values + position * points->dim, count,
                         state->groups[group].roots, state->codebook->assignment + position, distances);
    if (table)
        add_points(state, group, position, count, distances, table);
}

static void assign_sampled(const nw_kmeans *state, int64_t group, int64_t first_tile, int64_t *table)
{
    int64_t start = first_tile;
    for (int64_t tile = first_tile; tile <= first_tile + RUN_TILES; tile++) {
        if (tile < first_tile + RUN_TILES && nw_kmeans_sampled(state, group, tile))
            continue;
        assign_run(state, group, start, tile, table);
        start = tile + 1;
    }
}

static void merge_tables(int64_t *sums, int64_t size, int tables, int64_t first)
{
    int64_t end = nw_min(first + MERGE_STEP, size);
    for (int table = 1; table < tables; table++)
        for (int64_t i = first; i < end; i++)
            sums[i] += sums[table * size + i];
}

nw_status nw_kmeans_pass(nw_kmeans *state)
{
    const nw_points *points = state->points;
    int64_t size = state->tables > 0 ? state->codebook->count * nw_kmeans_sum_width(points->dim) : 0;
    int64_t first_tile = points->rows.first / NW_TILE_ROWS;
    int64_t runs = nw_ceil_div(points->rows.first % NW_TILE_ROWS + points->rows.count, RUN_ROWS);
    if (points->rows.count > 0)
        nw_tree_build(state->tree, state->codebook->centroids);
#pragma omp parallel num_threads(state->tables > 0 ? state->tables : omp_get_max_threads())
    {
        int64_t *table = size > 0 ? state->sums + omp_get_thread_num() * size : NULL;
        if (table)
            memset(table, 0, (size_t)size * sizeof *table);
#pragma omp for schedule(dynamic)
        for (int64_t run = 0; run < points->groups * runs; run++)
            assign_sampled(state, run / runs, first_tile + run % runs * RUN_TILES, table);
#pragma omp for schedule(static) nowait
        for (int64_t first = 0; first < size; first += MERGE_STEP)
            merge_tables(state->sums, size, omp_get_num_threads(), first);
    }
    NW_TRY(nw_cluster_agree(state->cluster, nw_stop_status()));
    if (size > 0)
        nw_cluster_sum(state->cluster, state->sums, size);
    return NW_OK;
}

double nw_kmeans_loss(const nw_kmeans *state)
{
    int64_t width = nw_kmeans_sum_width(state->points->dim), loss = 0;
    for (int64_t i = 0; i < state->codebook->count; i++)
        loss += state->sums[(i + 1) * width - 1];
    return state->energy > 0 ? (double)loss / state->least_rate / state->energy : 0;
}

bool nw_kmeans_move(nw_kmeans *state, double relaxation)
{
    int dim = state->points->dim;
    double largest = state->largest;
    bool moved = false;
    for (int64_t i = 0; i < state->codebook->count; i++) {
        const int64_t *sums = state->sums + i * nw_kmeans_sum_width(dim);
        float *centroid = state->codebook->centroids + i * dim;
        for (int j = 0; j < dim; j++) {
            if (sums[dim + j] == 0)
                continue;
            double mean = (double)sums[j] / ((double)sums[dim + j] * state->value_units[j]);
            double target = mean + (relaxation - 1) * (mean - centroid[j]);
            float value = (float)(target > largest ? largest : target < -largest ? -largest : target);
            moved |= value != centroid[j];
            centroid[j] = value;
        }
    }
    return moved;
}
