/* The calls of K-means. */
#include <omp.h>

#include "method/vq/kmeans_state.h"

static void set_up(nw_kmeans *state, int64_t groups, int64_t centroids, int dim)
{
    state->groups = NW_NEW(&state->pool, nw_kmeans_group, groups);
    state->sums = NW_NEW(&state->pool, int64_t, state->tables * nw_kmeans_table_size(centroids, dim));
    state->tree = nw_tree_alloc(&state->pool, centroids, dim);
}

static nw_status open_state(nw_kmeans *state, bool seeded)
{
    set_up(state, state->points->groups, state->codebook->count, state->points->dim);
    NW_TRY(nw_cluster_agree(state->cluster, nw_pool_status(&state->pool)));
    return nw_kmeans_measure(state, seeded);
}

static nw_status close_state(nw_kmeans *state, nw_status status)
{
    nw_pool_free(&state->pool);
    return status;
}

/* Keeps every `stride`-th step and the latest, and doubles the stride when there is no more room. */
static void record(nw_history *history, int64_t *stride, int64_t index, double passes, double loss)
{
    if (nw_ceil_div(index, *stride) == NW_HISTORY_STEPS) {
        *stride *= 2;
        for (int64_t i = 0; i < NW_HISTORY_STEPS / 2; i++) {
            history->passes[i] = history->passes[2 * i];
            history->loss[i] = history->loss[2 * i];
        }
    }
    history->steps = nw_ceil_div(index, *stride) + 1;
    history->passes[history->steps - 1] = passes;
    history->loss[history->steps - 1] = loss;
}

/* `history` may be NULL. */
static nw_status iterate(nw_kmeans *state, const nw_kmeans_settings *settings, nw_history *history)
{
    nw_kmeans_plan plan = nw_kmeans_make_plan(settings, state->points->total_rows * state->points->groups,
                                              state->codebook->count);
    int64_t stride = 1;
    double passes = 0;
    for (int64_t index = 0; index < plan.steps; index++) {
        nw_kmeans_step next = nw_kmeans_step_at(&plan, index);
        nw_kmeans_next_sample(state, next.share);
        NW_TRY(nw_kmeans_pass(state));
        passes += next.share;
        if (history)
            record(history, &stride, index, passes, nw_kmeans_loss(state));
        /* The sums are exact, so the centroids stand still just when no assignment changes. */
        if (!nw_kmeans_move(state, next.relaxation) && next.share == 1)
            break;
    }
    return NW_OK;
}

nw_status nw_kmeans_fit(nw_cluster *cluster, const nw_points *points, const nw_kmeans_settings *settings,
                        nw_codebook *codebook, nw_history *history)
{
    nw_kmeans state = {.cluster = cluster,
                       .points = points,
                       .codebook = codebook,
                       .key = settings->key,
                       .tables = omp_get_max_threads()};
    if (history)
        *history = (nw_history){0};
    nw_status status = open_state(&state, false);
    if (status == NW_OK)
        status = nw_kmeans_seed(&state, settings->init);
    if (status == NW_OK)
        status = iterate(&state, settings, history);
    return close_state(&state, status);
}

nw_status nw_kmeans_refit(nw_cluster *cluster, const nw_points *points, int64_t iterations,
                          nw_codebook *codebook)
{
    nw_kmeans state = {
        .cluster = cluster, .points = points, .codebook = codebook, .tables = omp_get_max_threads()};
    nw_kmeans_settings plain = {.schedule = NW_SCHEDULE_PAPER, .iterations = iterations};
    nw_status status = open_state(&state, true);
    if (status == NW_OK)
        status = iterate(&state, &plain, NULL);
    return close_state(&state, status);
}

nw_status nw_kmeans_assign(nw_cluster *cluster, const nw_points *points, nw_codebook *codebook)
{
    nw_kmeans state = {.cluster = cluster, .points = points, .codebook = codebook};
    nw_status status = open_state(&state, true);
    if (status == NW_OK) {
        nw_kmeans_next_sample(&state, 1);
        status = nw_kmeans_pass(&state);
    }
    return close_state(&state, status);
}

int64_t nw_kmeans_bytes(const nw_layout *layout, int threads)
{
    const int64_t groups = nw_subvectors_per_row(layout);
    nw_kmeans state = {.pool = NW_COUNTING_POOL, .tables = threads};
    set_up(&state, groups, layout->centroids, layout->dim);
    return state.pool.bytes + nw_max(nw_kmeans_measure_bytes(groups, layout->dim),
                                     nw_kmeans_seed_bytes(layout->rows, layout->centroids, layout->dim));
}
