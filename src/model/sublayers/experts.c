/* A mixture of experts, in a block that holds them all, as in fine-tuning and generating, or that a probe
 * feeds. It keeps no tape: the backward pass works each expert out again. Like any kind, it leaves the
 * residual multiplier to the block. */
#include "model/routing.h"
#include "model/sublayers/sublayer.h"

static void describe(nw_describer *describer, const nw_config *config, int64_t block)
{
    const nw_mixture *mixture = &config->mixture;
    if (!mixture->in_block[block])
        return;
    nw_describe_site(describer, config->hidden, false);
    nw_describe_router(describer, NW_ROUTER, "ffn_gate_inp", mixture->routed, config->hidden);
    nw_describe_router(describer, NW_ROUTER_BIAS, "exp_probs_b", 0, mixture->routed);
    nw_describe_router(describer, NW_SHARED_GATE, "ffn_gate_inp_shexp", 1,
                       mixture->shared_width ? config->hidden : 0);
    nw_describe_experts(describer);
}

static int64_t shared_features(__attribute__((unused)) const nw_workspace *workspace)
{
    return 0;
}

/* Arrays of rows are [tokens, hidden]. */
typedef struct {
    nw_router router;
    float *normed, *sums, *gradients, *rows;
    float *scores, *slopes;
    nw_route *routes;
    /* Of one expert. */
    int64_t *taken; /* its places in `routes` */
    nw_visit visit; /* with the number of those */
    int site;
    nw_panels input, gate_and_up, activated, output;
} mixing;

static nw_panels new_panels(int64_t tokens, int64_t features, nw_pool *pool)
{
    return (nw_panels){NW_NEW(pool, float, nw_panel_count(tokens) * features * NW_PANEL),
                       features * NW_PANEL};
}

static mixing lay_out_mixing(const nw_config *config, int64_t tokens, nw_pool *pool)
{
    const int64_t widest = nw_max(config->mixture.width, config->mixture.shared_width);
    return (mixing){.normed = NW_NEW(pool, float, tokens * config->hidden),
                    .sums = NW_NEW(pool, float, tokens * config->hidden),
                    .gradients = NW_NEW(pool, float, tokens * config->hidden),
                    .rows = NW_NEW(pool, float, tokens * config->hidden),
                    .scores = NW_NEW(pool, float, tokens * config->mixture.routed),
                    .slopes = NW_NEW(pool, float, tokens *nw_routes_per_token(config)),
                    .routes = NW_NEW(pool, nw_route, tokens * nw_routes_per_token(config)),
                    .taken = NW_NEW(pool, int64_t, tokens),
                    .input = new_panels(tokens, config->hidden, pool),
                    .gate_and_up = new_panels(tokens, 2 * widest, pool),
                    .activated = new_panels(tokens, widest, pool),
                    .output = new_panels(tokens, config->hidden, pool)};
}

int64_t nw_held_experts_bytes(const nw_config *config, int64_t tokens)
{
    nw_pool pool = NW_COUNTING_POOL;
    (void)lay_out_mixing(config, tokens, &pool);
    return config->mixture.routed ? pool.bytes + 4 * (config->mixture.routed + 2) * config->hidden : 0;
}

/* From the normed stream in the workspace. */
static nw_status route(const nw_visit *visit, mixing *work, nw_pool *pool)
{
    const nw_workspace *workspace = visit->workspace;
    *work = lay_out_mixing(&workspace->config, visit->tokens, pool);
    work->router = nw_router_of(&workspace->config, visit->block, pool);
    work->visit = *visit;
    nw_status status = nw_pool_status(pool);
    if (status == NW_OK) {
        nw_panels_to_rows(visit->tokens, workspace->config.hidden, workspace->stream, work->normed);
        status = nw_route_tokens(&work->router, visit->tokens, work->normed, work->scores, work->routes);
    }
    return nw_cluster_agree(workspace->team, status);
}

/* The rows of the expert's tokens, each perhaps times its weight. */
static void gather(const mixing *work, const float *from, bool weighs, nw_panels to)
{
    const nw_config *config = work->router.config;
#pragma omp parallel for schedule(static)
    for (int64_t i = 0; i < work->visit.tokens; i++) {
        const float *row = from + work->taken[i] / nw_routes_per_token(config) * config->hidden;
        const float weight = weighs ? work->routes[work->taken[i]].weight : 1;
        for (int64_t j = 0; j < config->hidden; j++)
            work->rows[i * config->hidden + j] = weight * row[j];
    }
    nw_panels_from_rows(work->visit.tokens, config->hidden, work->rows, to);
}

static void add_to_sums(const mixing *work, nw_panels from, bool weighs)
{
    const nw_config *config = work->router.config;
    nw_panels_to_rows(work->visit.tokens, config->hidden, from, work->rows);
#pragma omp parallel for schedule(static)
    for (int64_t i = 0; i < work->visit.tokens; i++)
        nw_add_scaled(config->hidden, weighs ? work->routes[work->taken[i]].weight : 1,
                      work->rows + i * config->hidden,
                      work->sums + work->taken[i] / nw_routes_per_token(config) * config->hidden);
}

static int64_t width_of(const mixing *work)
{
    return work->visit.block->shape->sites[work->site + 1].width;
}

/* Takes an expert's tokens as far as the input of its last matrix. */
static nw_status activate(mixing *work, int64_t tokens, int expert)
{
    const nw_config *config = work->router.config;
    work->site = nw_expert_site(work->visit.block->shape, expert);
    work->visit.tokens = 0;
    for (int64_t at = 0; at < tokens * nw_routes_per_token(config); at++)
        if (work->routes[at].expert == expert)
            work->taken[work->visit.tokens++] = at;
    if (work->visit.tokens == 0)
        return NW_OK;
    gather(work, work->normed, false, work->input);
    NW_TRY(nw_site_forward(&work->visit, work->site, work->input, NW_LINEAR_STORE, work->gate_and_up));
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(work->visit.tokens); panel++)
        nw_activate(config->activation, width_of(work) * NW_PANEL, nw_panel_at(work->gate_and_up, panel, 0),
                    nw_panel_at(work->gate_and_up, panel, width_of(work)),
                    nw_panel_at(work->activated, panel, 0));
    return NW_OK;
}

static nw_status expert_forward(mixing *work)
{
    NW_TRY(nw_site_forward(&work->visit, work->site + 1, work->activated, NW_LINEAR_STORE, work->output));
    add_to_sums(work, work->output, true);
    return NW_OK;
}

static nw_status expert_backward(mixing *work)
{
    const nw_config *config = work->router.config;
    const int64_t width = width_of(work);
    gather(work, work->gradients, true, work->output);
    NW_TRY(nw_site_backward(&work->visit, work->site + 1, work->activated, work->output, work->activated));
    /* The output is linear in the route's weight as it is in `up`, so one slope serves for both. */
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(work->visit.tokens); panel++) {
        float slopes[NW_PANEL] = {0}, ups[NW_PANEL];
        for (int64_t feature = 0; feature < width; feature++) {
            float *gate = nw_panel_at(work->gate_and_up, panel, feature), *up = gate + width * NW_PANEL;
            memcpy(ups, up, sizeof ups);
            nw_gate_backward(config->activation, nw_panel_at(work->activated, panel, feature), gate, up);
            for (int lane = 0; lane < NW_PANEL; lane++)
                slopes[lane] += ups[lane] * up[lane];
        }
        for (int64_t lane = 0; lane < nw_panel_tokens(work->visit.tokens, panel); lane++)
            work->slopes[work->taken[panel * NW_PANEL + lane]] = slopes[lane];
    }
    NW_TRY(nw_site_backward(&work->visit, work->site, work->input, work->gate_and_up, work->input));
    add_to_sums(work, work->input, false);
    return NW_OK;
}

/* Leaves in the workspace's stream what the experts add, or the gradient of their input. */
static nw_status mix(const nw_visit *visit, bool backward)
{
    const nw_workspace *workspace = visit->workspace;
    const int64_t hidden = workspace->config.hidden, routes = nw_routes_per_token(&workspace->config);
    nw_pool pool = {0};
    mixing work;
    nw_status status = route(visit, &work, &pool);
    if (status == NW_OK && backward)
        nw_panels_to_rows(visit->tokens, hidden, workspace->gradient, work.gradients);
    for (int expert = 0; expert < visit->block->shape->expert_count && status == NW_OK; expert++) {
        if (visit->probe)
            status = visit->probe->fetch_expert(visit->probe->context, expert);
        if (status == NW_OK)
            status = activate(&work, visit->tokens, expert);
        if (status == NW_OK && work.visit.tokens > 0)
            status = backward ? expert_backward(&work) : expert_forward(&work);
    }
#pragma omp parallel for schedule(static) if (backward)
    for (int64_t token = 0; token < (status == NW_OK && backward ? visit->tokens : 0); token++)
        nw_route_backward(&work.router, work.scores + token * workspace->config.mixture.routed,
                          work.routes + token * routes, work.slopes + token * routes,
                          work.sums + token * hidden);
    if (status == NW_OK)
        nw_panels_from_rows(visit->tokens, hidden, work.sums, workspace->stream);
    nw_pool_free(&pool);
    return status;
}

static nw_status forward(const nw_visit *visit)
{
    const nw_panels stream = visit->workspace->stream;
    if (nw_reach(visit, visit->sublayer->first_site, stream))
        return NW_OK;
    if (nw_holds_experts(visit->block))
        return mix(visit, false);
    memset(stream.data, 0, (size_t)(nw_panel_count(visit->tokens) * stream.stride) * sizeof *stream.data);
    return NW_OK;
}

static nw_status backward(const nw_visit *visit)
{
    nw_norm_forward(visit, visit->input);
    return mix(visit, true);
}

/* Decoding. A token's scratch has the output of each of its routes, and then room for one expert's work on
 * any token. */
static nw_decode_needs decode_needs(const nw_config *config, __attribute__((unused)) int64_t block,
                                    __attribute__((unused)) int64_t capacity)
{
    return (nw_decode_needs){.scratch = (nw_routes_per_token(config) + 1) * config->hidden +
                                        2 * nw_max(config->mixture.width, config->mixture.shared_width)};
}

/* Runs one expert on all the tokens that take it. routes[tokens, nw_routes_per_token]. */
static nw_status decode_expert(const nw_decoding *batch, const nw_route *routes, int expert,
                               const float *normed)
{
    const nw_config *config = batch->config;
    const int slot = nw_expert_slot(batch->shape, expert);
    const int64_t width = batch->shape->slots[slot].layout.rows, hidden = config->hidden;
    const int64_t each = nw_routes_per_token(config), stride = batch->stride;
    float *states = batch->scratch + each * hidden, *gate = states + hidden, *up = gate + width;
    float *outputs[NW_DECODE_BATCH];
    int64_t count = 0;
    for (int64_t at = 0; at < batch->tokens * each; at++)
        if (routes[at].expert == expert) {
            memcpy(states + count * stride, normed + at / each * stride, (size_t)hidden * sizeof *states);
            outputs[count++] = batch->scratch + at / each * stride + at % each * hidden;
        }
    NW_TRY(nw_matvecs(batch->matrices[slot + NW_EXPERT_GATE], count, states, stride, gate, stride));
    NW_TRY(nw_matvecs(batch->matrices[slot + NW_EXPERT_UP], count, states, stride, up, stride));
    for (int64_t at = 0; at < count * stride; at += stride)
        nw_activate(config->activation, width, gate + at, up + at, up + at);
    NW_TRY(nw_matvecs(batch->matrices[slot + NW_EXPERT_DOWN], count, up, stride, states, stride));
    for (int64_t at = 0; at < count; at++)
        memcpy(outputs[at], states + at * stride, (size_t)hidden * sizeof *states);
    return NW_OK;
}

static nw_status decode(const nw_decoding *batch, const float *normed, float *change)
{
    const nw_config *config = batch->config;
    const int64_t each = nw_routes_per_token(config), hidden = config->hidden, stride = batch->stride;
    nw_router router = {.config = config};
    for (int role = 0; role < NW_ROUTER_ROLES; role++)
        router.tensors[role] =
            batch->sublayer->roles[role] < 0 ? NULL : batch->vectors[batch->sublayer->roles[role]];
    float scores[NW_MAX_EXPERTS];
    nw_route routes[NW_DECODE_BATCH * NW_MAX_ROUTES];
    for (int64_t token = 0; token < batch->tokens; token++)
        NW_TRY(nw_route_tokens(&router, 1, normed + token * stride, scores, routes + token * each));
    bool has_run[NW_MAX_EXPERTS + 1] = {0}; /* the shared expert follows the routed ones */
    for (const nw_route *taken = routes; taken < routes + batch->tokens * each; taken++)
        if (!has_run[taken->expert]) {
            has_run[taken->expert] = true;
            NW_TRY(decode_expert(batch, routes, taken->expert, normed));
        }
    for (int64_t token = 0; token < batch->tokens; token++) {
        memset(change + token * stride, 0, (size_t)hidden * sizeof *change);
        for (int64_t route = 0; route < each; route++)
            nw_add_scaled(hidden, routes[token * each + route].weight,
                          batch->scratch + token * stride + route * hidden, change + token * stride);
    }
    return NW_OK;
}

const nw_sublayer_kind nw_experts_sublayer = {
    .norm_kind = "ffn_norm",
    .describe = describe,
    .shared_features = shared_features,
    .forward = forward,
    .backward = backward,
    .decode_needs = decode_needs,
    .decode = decode,
};
