#include "sweep/experts/routes.h"

#include "base/numbers.h"
#include "method/rows.h"

int64_t nw_slice_tokens(const nw_extent *extent)
{
    enum { FULL_SPEED = 2048 }; /* one position can have a token in every window */
    return nw_min(nw_max(FULL_SPEED, extent->windows[0]), nw_max(extent->windows[0] * extent->length, 1));
}

typedef struct {
    float *rows;      /* [length, nw_routed_floats]: of one window */
    nw_route *routes; /* [own windows, length, routes a token] */
    int64_t *counts;  /* [length, experts] */
    int64_t *running; /* [experts] */
} finding;

static int64_t experts_of(const nw_config *config)
{
    return config->mixture.routed + (config->mixture.shared_width > 0);
}

static nw_routes lay_out(const nw_config *config, int64_t own_windows, int64_t length, finding *work,
                         nw_pool *pool, nw_pool *brief)
{
    const int64_t experts = experts_of(config), own = own_windows * length * nw_routes_per_token(config);
    *work = (finding){NW_NEW(brief, float, length *nw_routed_floats(config)), NW_NEW(brief, nw_route, own),
                      NW_NEW(brief, int64_t, length * experts), NW_NEW(brief, int64_t, experts)};
    return (nw_routes){NW_NEW(pool, int64_t, experts),
                       {{0, NW_NEW(pool, int32_t, length)}, {0, NW_NEW(pool, int32_t, length)}},
                       NW_NEW(pool, int32_t, experts),
                       NW_NEW(pool, nw_routed, own),
                       NW_NEW(pool, int64_t, experts + 1)};
}

int64_t nw_routes_bytes(const nw_config *config, const nw_extent *extent, int stream, bool lasting)
{
    nw_pool pool = NW_COUNTING_POOL, brief = NW_COUNTING_POOL;
    (void)lay_out(config, nw_own_windows(extent->windows[stream], 0, extent->ranks), extent->length,
                  &(finding){0}, &pool, &brief);
    return pool.bytes + (lasting ? 0 : brief.bytes);
}

static void sort_by_expert(const nw_sweep *sweep, const finding *work, int64_t own_windows, nw_routes *routes)
{
    const int64_t length = sweep->extent.length, each = nw_routes_per_token(sweep->config),
                  experts = experts_of(sweep->config);
    for (int64_t at = 0; at < own_windows * length * each; at++) {
        work->counts[at / each % length * experts + work->routes[at].expert]++;
        routes->starts[work->routes[at].expert + 1]++;
    }
    for (int64_t expert = 0; expert < experts; expert++) {
        work->running[expert] = routes->starts[expert];
        routes->starts[expert + 1] += routes->starts[expert];
    }
    for (int32_t position = 0; position < length; position++)
        for (int64_t place = 0; place < own_windows; place++) {
            const nw_route *taken = work->routes + (place * length + position) * each;
            const int32_t window = (int32_t)(place * sweep->extent.ranks) + nw_cluster_rank(sweep->cluster);
            float total = 0;
            for (int64_t r = 0; r < each; r++)
                total += taken[r].weight;
            for (int64_t r = 0; r < each; r++)
                routes->own[work->running[taken[r].expert]++] =
                    (nw_routed){position, window, taken[r].weight, total};
        }
}

static void cut_slices(const nw_sweep *sweep, const finding *work, nw_range experts, nw_slices *slices)
{
    const int64_t stride = experts_of(sweep->config), most = nw_slice_tokens(&sweep->extent);
    for (int32_t position = 0; position < sweep->extent.length; position++) {
        const int64_t *counts = work->counts + position * stride + experts.first;
        bool starts = position == 0;
        for (int64_t i = 0; i < experts.count; i++)
            starts |= work->running[i] + counts[i] > most;
        for (int64_t i = 0; i < experts.count; i++)
            work->running[i] = (starts ? 0 : work->running[i]) + counts[i];
        slices->count += starts;
        slices->ends[slices->count - 1] = position + 1;
    }
}

static bool batches_fit(const nw_sweep *sweep, const finding *work, int64_t expert, const nw_slices *slices,
                        int64_t span)
{
    const int64_t stride = experts_of(sweep->config), most = nw_slice_tokens(&sweep->extent);
    for (int64_t slice = 0, position = 0, tokens = 0; slice < slices->count; slice++) {
        for (tokens = slice % span ? tokens : 0; position < slices->ends[slice]; position++)
            tokens += work->counts[position * stride + expert];
        if (tokens > most)
            return false;
    }
    return true;
}

static int32_t longest_span(const nw_sweep *sweep, const finding *work, int64_t expert,
                            const nw_slices *slices)
{
    int64_t span = 1;
    while (span < slices->count && batches_fit(sweep, work, expert, slices, 2 * span))
        span *= 2;
    return (int32_t)span;
}

static nw_status find(const nw_sweep *sweep, int stream, nw_pool *pool, nw_pool *brief, nw_routes *routes)
{
    const nw_config *config = sweep->config;
    const nw_states *tokens = &sweep->routed[stream];
    const int64_t length = sweep->extent.length, experts = experts_of(config),
                  routed = config->mixture.routed;
    const int64_t own_windows = nw_own_windows(tokens->windows, tokens->rank, tokens->ranks);
    finding work;
    *routes = lay_out(config, own_windows, length, &work, pool, brief);
    nw_status status = pool->failed ? NW_FAILED : nw_pool_status(brief);
    for (int64_t place = 0; place < own_windows && status == NW_OK; place++) {
        status = nw_states_get(tokens, place * tokens->ranks + tokens->rank, work.rows);
        for (int64_t each = nw_routes_per_token(config), token = 0; token < length; token++)
            memcpy(work.routes + (place * length + token) * each,
                   nw_routes_in(config, work.rows + token * nw_routed_floats(config)),
                   (size_t)each * sizeof(nw_route));
    }
    NW_TRY(nw_cluster_agree(sweep->cluster, status));
    sort_by_expert(sweep, &work, own_windows, routes);
    nw_cluster_sum(sweep->cluster, work.counts, length * experts);
    for (int64_t at = 0; at < length * experts; at++)
        routes->tokens[at % experts] += work.counts[at];
    cut_slices(sweep, &work, (nw_range){0, routed}, &routes->slices[0]);
    cut_slices(sweep, &work, (nw_range){routed, experts - routed}, &routes->slices[1]);
    for (int64_t expert = 0; expert < experts; expert++)
        routes->spans[expert] = longest_span(sweep, &work, expert, &routes->slices[expert >= routed]);
    return NW_OK;
}

nw_status nw_find_routes(const nw_sweep *sweep, int stream, nw_pool *pool, nw_routes *routes)
{
    nw_pool brief = {0};
    const nw_status status = find(sweep, stream, pool, &brief, routes);
    nw_pool_free(&brief);
    return status;
}

void nw_nest_batches(nw_routes *routes, const int32_t *order, int routed)
{
    for (int at = routed - 2; at >= 0; at--)
        routes->spans[order[at]] = (int32_t)nw_min(routes->spans[order[at]], routes->spans[order[at + 1]]);
}

static int64_t first_from(const nw_routes *routes, int expert, int32_t position)
{
    int64_t low = routes->starts[expert], high = routes->starts[expert + 1];
    while (low < high) {
        const int64_t middle = low + (high - low) / 2;
        if (routes->own[middle].position < position)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

nw_range nw_routed_in(const nw_routes *routes, int expert, const nw_slices *slices, int64_t batch)
{
    const int64_t slice = batch * routes->spans[expert],
                  end = nw_min(slice + routes->spans[expert], slices->count);
    if (slice >= end)
        return (nw_range){0};
    const int64_t first = first_from(routes, expert, slice > 0 ? slices->ends[slice - 1] : 0);
    return (nw_range){first, first_from(routes, expert, slices->ends[end - 1]) - first};
}
