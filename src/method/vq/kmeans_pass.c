/* One iteration of K-means: assign, sum, move. */
#include <math.h>
#include <omp.h>

#include "base/stop.h"
#include "base/thread_buffer.h"
#include "cluster/exchange.h"
#include "method/vq/kmeans_state.h"
#include "method/vq/tree.h"

/* Sampled tiles that touch are searched together, up to this many. */
enum { RUN_TILES = 4, RUN_ROWS = RUN_TILES * NW_TILE_ROWS, MERGE_STEP = 1024 };

static int64_t table_size(const nw_kmeans *state)
{
    return state->tables > 0 ? nw_kmeans_table_size(state->codebook->count, state->points->dim) : 0;
}

/* Moves the points whose centroid has changed from its old totals to its new ones. */
static void move_changed(nw_total_units *units, const float *values, const uint16_t *before,
                         const uint16_t *after, int64_t count, int64_t *table)
{
    uint16_t from[RUN_ROWS], to[RUN_ROWS], places[RUN_ROWS];
    int64_t changed = 0;
    for (int64_t i = 0; i < count; i++) {
        places[changed] = (uint16_t)i;
        changed += before[i] != after[i];
    }
    if (changed == 0)
        return;
    _Static_assert(sizeof(float[RUN_ROWS][NW_MAX_DIM]) <= NW_THREAD_BUFFER_BYTES, "a run fits the buffer");
    float *changed_values = nw_thread_buffer_take();
    for (int64_t i = 0; i < changed; i++) {
        from[i] = before[places[i]];
        to[i] = after[places[i]];
        for (int j = 0; j < units->dim; j++)
            changed_values[i * units->dim + j] = values[places[i] * units->dim + j];
    }
    nw_add_totals(units, changed_values, to, changed, table);
    for (int j = 0; j < units->dim; j++) {
        units->weights[j] = -units->weights[j];
        units->factors[j] = -units->factors[j];
    }
    nw_add_totals(units, changed_values, from, changed, table);
    nw_thread_buffer_give_back(changed_values);
}

static void add_points(const nw_kmeans *state, int64_t group, int64_t position, int64_t count,
                       const uint16_t *before, const float *distances, int64_t *table)
{
    const nw_kmeans_group *own = state->groups + group;
    double discount = state->least_rate / own->rate, loss_unit = own->loss_unit * discount;
    nw_total_units units = {.dim = state->points->dim};
    for (int j = 0; j < units.dim; j++) {
        units.weights[j] = (int64_t)ceil(own->weights[j] * discount);
        units.factors[j] = (double)units.weights[j] * state->value_units[j];
    }
    const float *values = state->points->values + position * units.dim;
    if (state->amends)
        move_changed(&units, values, before, state->codebook->assignment + position, count, table);
    else
        nw_add_totals(&units, values, state->codebook->assignment + position, count, table);
    int64_t loss = 0;
    for (int64_t i = 0; i < count; i++)
        loss += llrint(distances[i] * loss_unit);
    table[table_size(state) - 1] += loss;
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
    uint16_t before[RUN_ROWS];
    memcpy(before, state->codebook->assignment + position, (size_t)count * sizeof *before);
    nw_tree_search_roots(state->tree, points->values + position * points->dim, count,
                         state->groups[group].roots, state->codebook->assignment + position, distances);
    if (table)
        add_points(state, group, position, count, before, distances, table);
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
    int64_t size = table_size(state);
    int64_t first_tile = points->rows.first / NW_TILE_ROWS;
    int64_t runs = nw_ceil_div(points->rows.first % NW_TILE_ROWS + points->rows.count, RUN_ROWS);
    state->amends &= state->least_rate == 1;
    nw_build_tree_together(state->cluster, state->tree, state->codebook->centroids);
    /* The first table goes on from this rank's share of the totals; only the loss starts afresh. */
    const int64_t unit = 2 * nw_totals_half(points->dim), totals = state->codebook->count * unit;
    const nw_range own = nw_cluster_share(state->cluster, nw_cluster_rank(state->cluster), totals, unit);
#pragma omp parallel num_threads(state->tables > 0 ? state->tables : omp_get_max_threads())
    {
        int64_t *table = size > 0 ? state->sums + omp_get_thread_num() * size : NULL;
        const nw_range kept = state->amends && table == state->sums ? own : (nw_range){0};
        if (table) {
            memset(table, 0, (size_t)kept.first * sizeof *table);
            memset(table + kept.first + kept.count, 0,
                   (size_t)(size - kept.first - kept.count) * sizeof *table);
        }
#pragma omp for schedule(dynamic)
        for (int64_t run = 0; run < points->groups * runs; run++)
            assign_sampled(state, run / runs, first_tile + run % runs * RUN_TILES, table);
#pragma omp for schedule(static) nowait
        for (int64_t first = 0; first < size; first += MERGE_STEP)
            merge_tables(state->sums, size, omp_get_num_threads(), first);
    }
    NW_TRY(nw_cluster_agree(state->cluster, nw_stop_status()));
    if (size > 0) {
        nw_cluster_sum_share(state->cluster, state->sums, totals, unit);
        nw_cluster_sum(state->cluster, state->sums + size - 1, 1);
    }
    state->amends = size > 0 && state->least_rate == 1;
    return NW_OK;
}

double nw_kmeans_loss(const nw_kmeans *state)
{
    double loss = (double)state->sums[table_size(state) - 1];
    return state->energy > 0 ? loss / state->least_rate / state->energy : 0;
}

bool nw_kmeans_move(nw_kmeans *state, double relaxation)
{
    int dim = state->points->dim;
    double largest = state->largest;
    int64_t half = nw_totals_half(dim);
    const nw_range own =
        nw_cluster_share(state->cluster, nw_cluster_rank(state->cluster), state->codebook->count, 1);
    int64_t moved = 0;
#pragma omp parallel for schedule(static) reduction(| : moved)
    for (int64_t i = own.first; i < own.first + own.count; i++) {
        const int64_t *sums = state->sums + i * 2 * half;
        float *centroid = state->codebook->centroids + i * dim;
        for (int j = 0; j < dim; j++) {
            if (sums[half + j] == 0)
                continue;
            double mean = (double)sums[j] / ((double)sums[half + j] * state->value_units[j]);
            double target = mean + (relaxation - 1) * (mean - centroid[j]);
            float value = (float)(target > largest ? largest : target < -largest ? -largest : target);
            moved |= value != centroid[j];
            centroid[j] = value;
        }
    }
    nw_cluster_gather_shares(state->cluster, state->codebook->centroids, state->codebook->count, 1,
                             4 * (int64_t)dim, true);
    nw_cluster_sum(state->cluster, &moved, 1);
    return moved > 0;
}

double nw_kmeans_step_bytes(const nw_layout *layout)
{
    const int64_t totals = 2 * nw_totals_half(layout->dim) * (int64_t)sizeof(int64_t);
    return (double)(2 * nw_tree_outline_bytes(layout->centroids) +
                    layout->centroids * (totals + 4 * layout->dim));
}
