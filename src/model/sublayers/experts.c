/* A mixture of experts. A block that does not hold its experts only routes the tokens, for a sweep to take
 * them further. One that holds them, or is given them in turn, runs them here. It keeps no tape: the backward
 * pass works each expert out again. Like any kind, it leaves the residual multiplier to the block. */
#include "model/activation.h"
#include "model/expert.h"
#include "model/mixture_ends.h"
#include "model/sublayers/sublayer.h"

static void describe(nw_describer *describer, const nw_config *config, int64_t block)
{
    if (!config->mixture.in_block[block])
        return;
    nw_describe_site(describer, config->mixture.routed_ends.width, false);
    nw_describe_router(describer, config, block);
    nw_describe_mixture_ends(describer, config);
    nw_describe_experts(describer);
}

/* Whether the routed experts read something else than the sublayer does. Their site is then that. */
static bool has_own_input(const nw_config *config)
{
    return config->mixture.routed_ends.input > 0;
}

static int64_t shared_features(const nw_workspace *workspace)
{
    return has_own_input(&workspace->config) ? workspace->config.mixture.routed_ends.width : 0;
}

typedef struct {
    float *scores;   /* [tokens, routed] */
    nw_rows routed;  /* only if the routed experts have their own input */
    nw_rows outputs; /* only on a tape, if the way back needs the sums of the experts' outputs */
} experts_buffers;

static void *lay_out(const nw_workspace *workspace, nw_pool *pool)
{
    const nw_config *config = &workspace->config;
    const experts_buffers own = {
        NW_NEW(pool, float, workspace->tokens * config->mixture.routed),
        nw_new_rows(workspace, has_own_input(config) ? nw_routed_floats(config) : 0, pool),
        nw_new_rows(workspace,
                    workspace->taped && config->mixture.has_own_norms ? config->mixture.output_floats : 0,
                    pool)};
    return nw_pool_copy(pool, &own, sizeof own);
}

/* From the normed stream in the workspace, to rows of nw_routed_floats. */
static nw_status route(const nw_visit *visit, nw_rows routed)
{
    const nw_workspace *workspace = visit->workspace;
    const experts_buffers *own = visit->buffers;
    nw_panels_to_strided_rows(visit->tokens, workspace->config.hidden, workspace->stream, routed.data,
                              routed.stride);
    return nw_cluster_agree(workspace->team, nw_begin_mixture(&visit->parameters, visit->tokens, visit->state,
                                                              routed, own->scores));
}

typedef struct {
    const nw_config *config;
    nw_rows routed;
    /* Of the experts' outputs, or on the way back of their inputs' gradients; and the gradients of their
     * outputs. */
    nw_rows sums, gradients;
    float *rows;   /* [tokens, hidden] */
    float *slopes; /* [tokens, routes]: of the loss, along the logarithm of each weight */
    /* Of one expert. */
    int64_t *taken; /* its routes, as places in `slopes` */
    float *along;   /* their slopes */
    nw_visit visit; /* with the number of those */
    nw_expert_ends ends;
    nw_expert_room room;
    nw_panels output_gradient;
} mixing;

static mixing lay_out_mixing(const nw_config *config, int64_t tokens, nw_scratch scratch,
                             nw_precision precision, nw_pool *pool)
{
    const int64_t floats = config->mixture.output_floats;
    return (mixing){
        .config = config,
        .routed = {NW_NEW(pool, float, tokens *nw_routed_floats(config)), nw_routed_floats(config)},
        .sums = {NW_NEW(pool, float, tokens *floats), floats},
        .gradients = {NW_NEW(pool, float, tokens *floats), floats},
        .rows = NW_NEW(pool, float, tokens * config->hidden),
        .slopes = NW_NEW(pool, float, tokens *nw_routes_per_token(config)),
        .taken = NW_NEW(pool, int64_t, tokens),
        .along = NW_NEW(pool, float, nw_round_up(tokens, NW_PANEL)),
        .room = nw_expert_room_create(config, tokens, scratch, precision, true, pool),
        .output_gradient = nw_panels_create(tokens, config->hidden, pool)};
}

int64_t nw_held_experts_bytes(const nw_config *config, int64_t tokens)
{
    nw_pool pool = NW_COUNTING_POOL;
    (void)lay_out_mixing(config, tokens, (nw_scratch){0}, NW_PRECISION_F32, &pool);
    return config->mixture.routed ? pool.bytes : 0;
}

static nw_route route_at(const mixing *work, int64_t place)
{
    const int64_t each = nw_routes_per_token(work->config);
    return nw_routes_in(work->config, nw_row_at(work->routed, place / each))[place % each];
}

/* The rows of the expert's tokens, each perhaps times its weight. */
static void gather(const mixing *work, nw_rows from, bool weighs, nw_panels to)
{
    const int64_t width = work->ends.width;
#pragma omp parallel for schedule(static)
    for (int64_t i = 0; i < work->visit.tokens; i++) {
        const float *row = nw_row_at(from, work->taken[i] / nw_routes_per_token(work->config));
        const float weight = weighs ? route_at(work, work->taken[i]).weight : 1;
        for (int64_t j = 0; j < width; j++)
            work->rows[i * width + j] = weight * row[j];
    }
    nw_panels_from_rows(work->visit.tokens, width, work->rows, to);
}

/* Adds the room's inputs, which hold a result by now. */
static void scatter(const mixing *work, bool weighs, nw_rows to)
{
    const int64_t width = work->ends.width;
    nw_panels_to_rows(work->visit.tokens, width, work->room.inputs, work->rows);
#pragma omp parallel for schedule(static)
    for (int64_t i = 0; i < work->visit.tokens; i++)
        nw_add_scaled(width, weighs ? route_at(work, work->taken[i]).weight : 1, work->rows + i * width,
                      nw_row_at(to, work->taken[i] / nw_routes_per_token(work->config)));
}

/* The output is linear in the route's weight, so that weight's slope is the output's product with its
 * gradient: the activations' with theirs, and the last bias's part. */
static nw_status expert_backward(mixing *work, int index, nw_expert expert)
{
    const nw_expert_room *room = &work->room;
    const int site = nw_expert_site(work->visit.block->shape, index);
    const int64_t tokens = work->visit.tokens, width = work->ends.width;
    gather(work, nw_rows_from(work->gradients, work->ends.input), true, work->output_gradient);
    NW_TRY(nw_site_backward(&work->visit, site + 1, room->activations, work->output_gradient,
                            room->activations));
    nw_activate_panels_backward(work->config, tokens, expert.matrices->layout.rows, room->activations,
                                room->products, work->along);
    const nw_tensor *bias = &expert.biases[expert.count - 1];
    float *bias_values = work->visit.workspace->vector;
    if (bias->layout.rows)
        nw_tensor_widen_rows(bias, 0, 1, bias_values);
    for (int64_t i = 0; i < tokens; i++)
        work->slopes[work->taken[i]] =
            bias->layout.rows ? work->along[i] + nw_dot(width, bias_values, work->rows + i * width)
                              : work->along[i];
    NW_TRY(nw_site_backward(&work->visit, site, room->inputs, room->products, room->inputs));
    scatter(work, false, nw_rows_from(work->sums, work->ends.input));
    return NW_OK;
}

static nw_status run_expert(mixing *work, int64_t tokens, int index)
{
    const nw_backward *backward = work->visit.backward;
    if (backward && backward->fetch_expert)
        NW_TRY(backward->fetch_expert(backward->context, index));
    work->ends = nw_ends_of_expert(work->config, index);
    work->visit.tokens = 0;
    for (int64_t place = 0; place < tokens * nw_routes_per_token(work->config); place++)
        if (route_at(work, place).expert == index)
            work->taken[work->visit.tokens++] = place;
    if (work->visit.tokens == 0)
        return NW_OK;
    const nw_expert expert = nw_expert_of(work->visit.block, index, NULL);
    gather(work, nw_rows_from(work->routed, work->ends.input), false, work->room.inputs);
    NW_TRY(nw_expert_activate(&work->room, expert, work->visit.tokens));
    if (!work->visit.pass)
        return expert_backward(work, index, expert);
    NW_TRY(nw_expert_project(&work->room, expert, work->visit.tokens, NULL));
    scatter(work, true, nw_rows_from(work->sums, work->ends.input));
    return NW_OK;
}

/* Leaves in the workspace's stream what the experts add, or the gradient of their input. */
static nw_status run_experts(const nw_visit *visit, nw_pool *pool)
{
    const nw_workspace *workspace = visit->workspace;
    const nw_config *config = &workspace->config;
    mixing work = lay_out_mixing(config, visit->tokens, workspace->scratch, workspace->precision, pool);
    NW_TRY(nw_cluster_agree(workspace->team, nw_pool_status(pool)));
    work.visit = *visit;
    work.room.team = workspace->team;
    NW_TRY(route(visit, work.routed));
    const experts_buffers *own = visit->buffers;
    const nw_rows results = {work.rows, config->hidden};
    if (!visit->pass) {
        nw_panels_to_strided_rows(visit->tokens, config->hidden, workspace->gradient, work.gradients.data,
                                  work.gradients.stride);
        NW_TRY(nw_cluster_agree(workspace->team, nw_end_mixture_backward(&visit->parameters, visit->tokens,
                                                                         own->outputs, work.gradients)));
    }
    for (int expert = 0; expert < visit->block->shape->expert_count; expert++)
        NW_TRY(run_expert(&work, visit->tokens, expert));
    if (visit->pass && own->outputs.stride)
        memcpy(own->outputs.data, work.sums.data, (size_t)(visit->tokens * work.sums.stride) * sizeof(float));
    const nw_mixture_tape tape = {visit->state, work.routed, own->scores,          work.slopes,
                                  work.sums,    results,     visit->state_gradient};
    NW_TRY(nw_cluster_agree(
        workspace->team, visit->pass ? nw_end_mixture(&visit->parameters, visit->tokens, work.sums, results)
                                     : nw_begin_mixture_backward(&visit->parameters, visit->tokens, &tape)));
    nw_panels_from_strided_rows(visit->tokens, config->hidden, work.sums.data, work.sums.stride,
                                workspace->stream);
    return NW_OK;
}

static nw_status mix(const nw_visit *visit)
{
    nw_pool pool = {0};
    const nw_status status = run_experts(visit, &pool);
    nw_pool_free(&pool);
    return status;
}

static nw_status forward(const nw_visit *visit)
{
    const nw_workspace *workspace = visit->workspace;
    const nw_config *config = &workspace->config;
    const nw_panels stream = workspace->stream;
    const nw_rows routed = visit->pass->routed ? (nw_rows){visit->pass->routed, nw_routed_floats(config)}
                                               : ((const experts_buffers *)visit->buffers)->routed;
    if (visit->pass->routed || has_own_input(config))
        NW_TRY(route(visit, routed));
    if (has_own_input(config))
        nw_panels_from_strided_rows(visit->tokens, config->mixture.routed_ends.width,
                                    routed.data + config->mixture.routed_ends.input, routed.stride,
                                    workspace->shared);
    if (nw_reach(visit, visit->sublayer->first_site, has_own_input(config) ? workspace->shared : stream))
        return NW_OK;
    if (nw_holds_experts(visit->block) || visit->backward)
        return mix(visit);
    memset(stream.data, 0, (size_t)(nw_panel_count(visit->tokens) * stream.stride) * sizeof *stream.data);
    return NW_OK;
}

static nw_status backward(const nw_visit *visit)
{
    NW_TRY(nw_read_stream(visit));
    return mix(visit);
}

/* Decoding. A token's scratch has its routed row, the output of each of its routes, room for one expert's
 * work on any token, the sums of its outputs, and a spare row. */
static nw_decode_needs decode_needs(const nw_config *config, __attribute__((unused)) int64_t block,
                                    __attribute__((unused)) int64_t capacity)
{
    return (nw_decode_needs){.scratch = nw_routed_floats(config) +
                                        (nw_routes_per_token(config) + 2) * config->hidden +
                                        config->mixture.output_floats + 2 * nw_widest_expert(config),
                             .scores = config->mixture.routed};
}

static float *output_of_route(const nw_decoding *batch, int64_t token, int64_t route)
{
    return batch->scratch + token * batch->stride + nw_routed_floats(batch->config) +
           route * batch->config->hidden;
}

/* Runs one expert on all the tokens that take it. */
static nw_status decode_expert(const nw_decoding *batch, int expert)
{
    const int64_t each = nw_routes_per_token(batch->config);
    const nw_expert_ends ends = nw_ends_of_expert(batch->config, expert);
    const nw_rows work = {output_of_route(batch, 0, each), batch->stride};
    float *outputs[NW_DECODE_BATCH];
    nw_decoding taken = *batch;
    taken.tokens = 0;
    for (int64_t place = 0; place < batch->tokens * each; place++) {
        float *routed = batch->scratch + place / each * batch->stride;
        if (nw_routes_in(batch->config, routed)[place % each].expert != expert)
            continue;
        memcpy(nw_row_at(work, taken.tokens), routed + ends.input, (size_t)ends.width * sizeof *routed);
        outputs[taken.tokens++] = output_of_route(batch, place / each, place % each);
    }
    NW_TRY(nw_decode_mlp(&taken, nw_expert_site(batch->shape, expert), work.data,
                         work.data + batch->config->hidden, work.data));
    for (int64_t at = 0; at < taken.tokens; at++)
        memcpy(outputs[at], nw_row_at(work, at), (size_t)ends.width * sizeof *work.data);
    return NW_OK;
}

static nw_status decode(const nw_decoding *batch, const float *normed, float *change)
{
    const nw_config *config = batch->config;
    const int64_t each = nw_routes_per_token(config), hidden = config->hidden, stride = batch->stride;
    for (int64_t at = 0; at < batch->tokens * stride; at += stride) {
        memcpy(batch->scratch + at, normed + at, (size_t)hidden * sizeof *normed);
        NW_TRY(nw_begin_mixture(batch->parameters, 1, (nw_rows){batch->state + at, stride},
                                (nw_rows){batch->scratch + at, stride}, batch->scores));
    }
    bool has_run[NW_MAX_EXPERTS + 1] = {0}; /* the shared expert follows the routed ones */
    for (int64_t token = 0; token < batch->tokens; token++) {
        const nw_route *routes = nw_routes_in(config, batch->scratch + token * stride);
        float *sums = output_of_route(batch, token, each + 1) + 2 * nw_widest_expert(config);
        memset(sums, 0, (size_t)config->mixture.output_floats * sizeof *sums);
        for (int64_t route = 0; route < each; route++) {
            NW_TRY(has_run[routes[route].expert] ? NW_OK : decode_expert(batch, routes[route].expert));
            has_run[routes[route].expert] = true;
            const nw_expert_ends ends = nw_ends_of_expert(config, routes[route].expert);
            nw_add_scaled(ends.width, routes[route].weight, output_of_route(batch, token, route),
                          sums + ends.input);
        }
        NW_TRY(nw_end_mixture(batch->parameters, 1, (nw_rows){sums, stride},
                              (nw_rows){sums + config->mixture.output_floats, stride}));
        memcpy(change + token * stride, sums, (size_t)hidden * sizeof *change);
    }
    return NW_OK;
}

const nw_sublayer_kind nw_experts_sublayer = {
    .norm_kind = "ffn_norm",
    .post_norm_kind = "post_ffw_norm",
    .describe = describe,
    .shared_features = shared_features,
    .lay_out = lay_out,
    .forward = forward,
    .backward = backward,
    .decode_needs = decode_needs,
    .decode = decode,
};
