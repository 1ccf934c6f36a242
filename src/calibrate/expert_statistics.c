#include "calibrate/expert_statistics.h"

#include "calibrate/drift.h"
#include "method/rows.h"

/* The parts of a token. Only a followed one has the last two. */
enum { INPUT, DENSE_INPUT, DRIFT };

/* After the features' sums. */
enum { ROUTE_WEIGHTS, TOKENS, EXTRA_SUMS };

static void lay_out(const nw_cluster *team, const nw_extent *extent, int64_t outer, int64_t width,
                    bool moments, nw_expert_statistics *made)
{
    nw_pool *pool = &made->pool;
    made->squares = NW_NEW(pool, double, outer + width);
    made->sums = NW_NEW(pool, nw_exact_sum, outer + width + EXTRA_SUMS);
    made->routed = NW_NEW(pool, nw_routed, nw_slice_tokens(extent));
    made->outputs = NW_NEW(pool, float *, nw_slice_tokens(extent));
    for (int part = 0; part < NW_MAX_TOKEN_PARTS; part++)
        made->parts[part] = NW_NEW(pool, const float *, nw_slice_tokens(extent));
    if (!moments)
        return;
    made->activations = NW_NEW(pool, float, nw_slice_tokens(extent) * width);
    made->weighed = NW_NEW(pool, float, nw_slice_tokens(extent) * outer);
    made->input.followed = nw_product_sum_create(team, outer, outer, true, pool);
    made->inner.followed = nw_product_sum_create(team, width, width, true, pool);
    made->inner.cross = nw_product_sum_create(team, outer, width, false, pool);
    made->inner.wants_outputs = true;
    if (extent->windows[NW_DENSE_STREAM] > extent->windows[NW_FOLLOWED_STREAM])
        made->inner.others = nw_product_sum_create(team, width, width, true, pool);
}

int64_t nw_expert_statistics_bytes(const nw_config *config, const nw_extent *extent, bool moments)
{
    const int64_t width = nw_widest_expert(config), longest = nw_max(width, config->hidden);
    nw_expert_statistics counted = {.pool = NW_COUNTING_POOL};
    lay_out(nw_cluster_alone(), extent, config->hidden, width, moments, &counted);
    return config->mixture.routed
               ? counted.pool.bytes +
                     (moments ? nw_product_sum_add_bytes(longest, longest, extent->ranks) +
                                    nw_product_sum_rounding_bytes(longest, longest, nw_slice_tokens(extent),
                                                                  extent->threads, extent->precision)
                              : 0)
               : 0;
}

void nw_expert_statistics_free(nw_expert_statistics *statistics)
{
    nw_pool_free(&statistics->pool);
    *statistics = (nw_expert_statistics){0};
}

/* The batch's tokens that are held out, or else the others. It lasts until the next call. */
static nw_expert_batch part_of(const nw_expert_batch *batch, bool held_out, const nw_expert_statistics *own)
{
    nw_expert_batch taken = {.assignment = batch->assignment, .routed = own->routed, .outputs = own->outputs};
    for (int part = 0; part < NW_MAX_TOKEN_PARTS; part++)
        taken.parts[part] = own->parts[part];
    for (int64_t token = 0; token < batch->tokens; token++) {
        if ((batch->routed[token].window < own->sweep->extent.held_out) != held_out)
            continue;
        for (int part = 0; part < NW_MAX_TOKEN_PARTS; part++)
            own->parts[part][taken.tokens] = batch->parts[part] ? batch->parts[part][token] : NULL;
        own->outputs[taken.tokens] = batch->outputs[token];
        own->routed[taken.tokens++] = batch->routed[token];
    }
    return taken;
}

/* Multiplies each of rows[tokens, width] by its route's weight, or by 0 if its window is before
 * `first_window`. */
static void weigh(const nw_expert_batch *batch, int64_t first_window, int64_t width, float *rows)
{
#pragma omp parallel for schedule(static) if (batch->tokens * width > 1 << 15)
    for (int64_t token = 0; token < batch->tokens; token++) {
        const float weight = batch->routed[token].window < first_window ? 0 : batch->routed[token].weight;
        for (int64_t at = token * width; at < (token + 1) * width; at++)
            rows[at] *= weight;
    }
}

/* Copies rows[tokens], each of `width`, into weighed[tokens, width], times their routes' weights. */
static void gather_and_weigh(const nw_expert_batch *batch, int64_t width, const float *const *rows,
                             float *weighed)
{
#pragma omp parallel for schedule(static) if (batch->tokens * width > 1 << 15)
    for (int64_t token = 0; token < batch->tokens; token++)
        for (int64_t j = 0; j < width; j++)
            weighed[token * width + j] = rows[token][j] * batch->routed[token].weight;
}

static nw_status observe(const nw_expert_wave *wave, const nw_expert_batch *batch, nw_expert_statistics *own)
{
    const int64_t features = wave->matrices->layout.columns + wave->matrices->layout.rows;
    const nw_expert_pass pass = {.expert = nw_expert_of(wave->block, wave->own, wave->matrices),
                                 .tokens = batch->tokens,
                                 .inputs = batch->parts[INPUT],
                                 .activations = own->inner.others.rows ? own->activations : NULL,
                                 .outputs = own->adds ? batch->outputs : NULL,
                                 .squares = own->squares,
                                 .peaks = own->finds_peaks ? own->peaks : NULL};
    NW_TRY(nw_expert_forward(&wave->room, &pass));
    double weights = 0;
    for (int64_t token = 0; token < batch->tokens; token++)
        weights += (double)batch->routed[token].weight * batch->routed[token].weight;
    nw_exact_add(&own->sums[features + ROUTE_WEIGHTS], weights);
    nw_exact_add(&own->sums[features + TOKENS], (double)batch->tokens);
    for (int64_t j = 0; j < features; j++) {
        if (!(own->squares[j] < 0x1p300)) {
            const nw_block_shape *shape = own->sweep->block.shape;
            return nw_fail(NW_BAD_INPUT,
                           "tensor %s: its input is not finite (NaN or infinite); the model's activations "
                           "overflow f32, so check its weights",
                           shape->slots[nw_expert_slot(shape, wave->own + 1) - 1].name);
        }
        nw_exact_add(&own->sums[j], own->squares[j]);
    }
    return NW_OK;
}

static nw_status pass_held_out(const nw_expert_wave *wave, const nw_expert_batch *whole,
                               const nw_expert_statistics *own)
{
    const nw_expert_batch batch = part_of(whole, true, own);
    const nw_expert_pass pass = {.expert = nw_expert_of(wave->block, wave->own, wave->matrices),
                                 .tokens = batch.tokens,
                                 .inputs = batch.parts[INPUT],
                                 .outputs = batch.outputs};
    return batch.tokens > 0 ? nw_expert_forward(&wave->room, &pass) : NW_OK;
}

static nw_status add_terms(const nw_expert_wave *wave, const nw_expert_batch *batch,
                           nw_product_sum *symmetric, const float *inputs, nw_product_sum *cross,
                           const float *wanted)
{
    const nw_moment_terms terms = {batch->tokens, {.rows = inputs}, {.rows = wanted}, wave->room.precision};
    return nw_product_sums_add(wave->team, symmetric, cross, batch->assignment, &terms);
}

static nw_status calibrate_batch(const nw_expert_wave *wave, const nw_expert_batch *whole, void *context)
{
    nw_expert_statistics *own = context;
    if (own->adds && own->sweep->extent.held_out > 0)
        NW_TRY(nw_cluster_agree(wave->team, pass_held_out(wave, whole, own)));
    const nw_expert_batch fitted = part_of(whole, false, own), *batch = &fitted;
    if (own->input.followed.rows > 0)
        gather_and_weigh(batch, own->input.followed.rows, batch->parts[INPUT], own->weighed);
    NW_TRY(nw_cluster_agree(wave->team, batch->tokens > 0 ? observe(wave, batch, own) : NW_OK));
    if (own->input.followed.rows == 0)
        return NW_OK;
    NW_TRY(add_terms(wave, batch, &own->input.followed, own->weighed, NULL, NULL));
    if (own->inner.others.rows == 0)
        return NW_OK;
    weigh(batch, own->sweep->extent.windows[NW_FOLLOWED_STREAM], own->inner.others.rows, own->activations);
    return add_terms(wave, batch, &own->inner.others, own->activations, NULL, NULL);
}

nw_status nw_calibrate_expert(nw_sweep *sweep, const nw_expert_wave *wave, int stream, bool moments,
                              nw_expert_statistics *statistics)
{
    const int64_t width = wave->matrices->layout.rows, features = wave->matrices->layout.columns + width;
    statistics->sweep = sweep;
    statistics->adds = stream != NW_DENSE_STREAM || nw_sweep_goes_on(sweep);
    lay_out(wave->team, &sweep->extent, features - width, width, moments && wave->own >= 0, statistics);
    NW_TRY(nw_agree_to_go_on(sweep->cluster, &statistics->pool));
    NW_TRY(nw_dispatch(sweep, wave,
                       &(nw_dispatch_request){.stream = stream,
                                              .parts = {nw_input_of_wave(sweep, wave, stream)},
                                              .adds = statistics->adds,
                                              .task = calibrate_batch,
                                              .context = statistics}));
    if (wave->own < 0)
        return NW_OK;
    if (statistics->finds_peaks)
        nw_cluster_max(wave->team, statistics->peaks, NW_COUNT(statistics->peaks));
    nw_cluster_sum_exact(wave->team, statistics->sums, features + EXTRA_SUMS);
    for (int64_t j = 0; j < features; j++)
        statistics->squares[j] = nw_rounded_total(&statistics->sums[j]);
    statistics->input.tokens = statistics->tokens =
        (int64_t)nw_exact_value(&statistics->sums[features + TOKENS]);
    statistics->mean_weight =
        statistics->tokens
            ? nw_exact_value(&statistics->sums[features + ROUTE_WEIGHTS]) / (double)statistics->tokens
            : 1;
    return NW_OK;
}

static nw_status observe_followed(const nw_expert_wave *wave, const nw_expert_batch *batch,
                                  const nw_expert_statistics *own)
{
    const nw_expert_pass followed = {.expert = nw_expert_of(wave->block, wave->own, own->compressed),
                                     .tokens = batch->tokens,
                                     .inputs = batch->parts[INPUT],
                                     .activations = own->activations};
    const nw_expert_pass dense = {.expert = nw_expert_of(wave->block, wave->own, wave->matrices),
                                  .tokens = batch->tokens,
                                  .inputs = batch->parts[DENSE_INPUT],
                                  .outputs = batch->outputs};
    NW_TRY(nw_expert_forward(&wave->room, &followed));
    NW_TRY(nw_expert_forward(&wave->room, &dense));
    const int64_t hidden = own->inner.cross.rows, width = own->inner.cross.columns;
#pragma omp parallel for schedule(static) if (batch->tokens * hidden > 1 << 15)
    for (int64_t token = 0; token < batch->tokens; token++) {
        const float weight = nw_wanted_output_of_route(own->sweep->config, wave->own, &batch->routed[token],
                                                       batch->parts[DRIFT][token], batch->outputs[token],
                                                       own->weighed + token * hidden);
        for (int64_t at = token * width; at < (token + 1) * width; at++)
            own->activations[at] *= weight;
    }
    return NW_OK;
}

static nw_status follow_batch(const nw_expert_wave *wave, const nw_expert_batch *whole, void *context)
{
    nw_expert_statistics *own = context;
    const nw_expert_batch fitted = part_of(whole, false, own), *batch = &fitted;
    own->inner.followed_tokens += batch->tokens;
    NW_TRY(nw_cluster_agree(wave->team, batch->tokens > 0 ? observe_followed(wave, batch, own) : NW_OK));
    return add_terms(wave, batch, &own->inner.followed, own->activations, &own->inner.cross, own->weighed);
}

nw_status nw_follow_expert(nw_sweep *sweep, const nw_expert_wave *wave, const nw_statistics *layer,
                           const nw_tensor *compressed, nw_expert_statistics *statistics)
{
    nw_moments *inner = &statistics->inner;
    statistics->compressed = compressed;
    inner->followed_tokens = 0;
    nw_product_sum_clear(wave->team, &inner->followed);
    nw_product_sum_clear(wave->team, &inner->cross);
    const nw_dispatch_request request = {
        .stream = layer->stream,
        .parts = {[INPUT] = nw_input_of_wave(sweep, wave, layer->stream),
                  [DENSE_INPUT] = nw_input_of_wave(sweep, wave, NW_DENSE_STREAM),
                  [DRIFT] = {&layer->drift, {0, nw_drift_floats(sweep->config)}}},
        .task = follow_batch,
        .context = statistics};
    NW_TRY(nw_dispatch(sweep, wave, &request));
    if (wave->own < 0)
        return NW_OK;
    const int64_t all = nw_fitted_windows(&sweep->extent, NW_DENSE_STREAM),
                  followed = nw_fitted_windows(&sweep->extent, NW_FOLLOWED_STREAM);
    nw_cluster_sum(wave->team, &inner->followed_tokens, 1);
    inner->tokens = inner->followed_tokens + statistics->tokens * (all - followed) / all;
    return NW_OK;
}

typedef struct {
    int stream;
    double *squares;
    int64_t *tokens;
} collection;

static nw_status collect_wave(nw_sweep *sweep, nw_expert_wave *wave, void *context)
{
    const collection *all = context;
    const nw_block_shape *shape = sweep->block.shape;
    nw_expert_statistics own = {0};
    const nw_status status = nw_calibrate_expert(sweep, wave, all->stream, false, &own);
    for (int team = 0; team < wave->count && status == NW_OK; team++) {
        const int expert = wave->experts[team];
        const nw_site *sites = &shape->sites[nw_expert_site(shape, expert)];
        const int64_t bytes = (sites[0].width + sites[1].width) * (int64_t)sizeof *own.squares;
        nw_cluster_move(sweep->cluster, own.squares, bytes, team * wave->team_size, 0);
        if (sweep->coordinates) {
            memcpy(all->squares + sites->offset, own.squares, (size_t)bytes);
            all->tokens[expert] = wave->routes[all->stream].tokens[expert];
        }
    }
    nw_expert_statistics_free(&own);
    return status;
}

nw_status nw_calibrate_experts(nw_sweep *sweep, int stream, double *squares, int64_t *tokens, double share)
{
    return nw_sweep_experts(sweep, (nw_range){stream, 1}, share, "calibrating", collect_wave,
                            &(collection){stream, squares, tokens});
}
