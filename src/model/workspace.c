#include "model/workspace.h"

#include <omp.h>

#include "kernels/tier.h"

enum { MAX_TOKENS = 1 << 30, SINK_FLOATS = 8 << 20, SINK_MULTIPLE = 96 };
/* The code and buffers of BLIS or oneDNN, which are small enough to allow for in any precision. */
enum { LIBRARY_THREAD_BYTES = 1 << 20 };

/* Allocates, or without a pool only counts. */
typedef struct {
    nw_pool *pool;
    int64_t panels, bytes;
} planner;

static void *take(planner *plan, int64_t floats)
{
    plan->bytes += floats * (int64_t)sizeof(float);
    return plan->pool && floats > 0 ? NW_NEW(plan->pool, float, floats) : NULL;
}

static nw_panels take_panels(planner *plan, int64_t features)
{
    return (nw_panels){take(plan, plan->panels * features * NW_PANEL), features * NW_PANEL};
}

int64_t nw_sink_rows(int64_t columns)
{
    return nw_max(SINK_FLOATS / columns / SINK_MULTIPLE, 1) * SINK_MULTIPLE;
}

static int64_t sink_floats(const nw_config *config)
{
    int64_t most = config->head_dim;
    for (int matrix = 0; matrix < NW_MATRICES; matrix++) {
        nw_layout layout = nw_slot_layout(config, matrix);
        if (layout.rows > 0)
            most = nw_max(most, nw_max(layout.rows,
                                       nw_min(layout.rows, nw_sink_rows(layout.columns)) * layout.columns));
    }
    return most;
}

static void lay_out_tape(nw_workspace *workspace, planner *plan, int64_t qkv_width, int64_t norm_width)
{
    const nw_config *config = &workspace->config;
    int64_t attended_width = nw_site_width(config, NW_SITE_ATTENTION_OUT);
    workspace->qkv = take_panels(plan, qkv_width);
    workspace->attended = take_panels(plan, attended_width);
    workspace->raw_heads =
        take_panels(plan, config->head_norms ? (config->heads + config->kv_heads) * config->head_dim : 0);
    workspace->gradient = take_panels(plan, config->hidden);
    workspace->middle = take(plan, workspace->tokens * config->hidden);
    workspace->softmaxes = take(plan, nw_attention_softmax_floats(workspace->tokens, config->heads));
    workspace->norm_gradients = take(plan, plan->panels * 2 * norm_width);
    workspace->sink_rows = take(plan, sink_floats(config));
    nw_panels shared =
        take_panels(plan, nw_max((config->gated ? 3 : 2) * config->intermediate, qkv_width + attended_width));
    if (!shared.data)
        return;
    workspace->activated = workspace->qkv_gradient = shared;
    workspace->mlp_inputs = nw_panels_from(shared, config->intermediate);
    workspace->attended_gradient = nw_panels_from(shared, qkv_width);
}

static int64_t lay_out(nw_workspace *workspace, nw_pool *pool, bool taped)
{
    const nw_config *config = &workspace->config;
    planner plan = {pool, nw_panel_count(workspace->tokens), 0};
    int64_t norm_width = nw_max(config->hidden, config->head_dim);
    int64_t qkv_width = (config->heads + 2 * config->kv_heads) * config->head_dim;
    /* Norms turn a panel into rows. The backward pass of a head's norm turns two. */
    int64_t turned = NW_PANEL * nw_max(config->hidden, 2 * config->head_dim);
    nw_scratch *scratch = &workspace->scratch;
    scratch->floats = nw_max(turned, nw_max(nw_linear_scratch_floats(workspace->tokens),
                                            nw_attention_scratch_floats(config->head_dim)));
    scratch->data = take(&plan, scratch->floats * scratch->threads);
    workspace->norm_vectors = take(&plan, 2 * norm_width);
    workspace->earliest = take(&plan, plan.panels * NW_PANEL);
    workspace->rotated_to = take(&plan, workspace->tokens);
    workspace->rotations = take_panels(&plan, config->learned_positions ? 0 : config->head_dim);
    workspace->stream = take_panels(&plan, config->hidden);
    if (taped)
        lay_out_tape(workspace, &plan, qkv_width, norm_width);
    else
        workspace->qkv = workspace->attended = workspace->activated =
            take_panels(&plan, nw_max(qkv_width, config->intermediate));
    return plan.bytes;
}

int64_t nw_workspace_size(const nw_config *config, int64_t tokens, int threads, bool taped)
{
    nw_workspace workspace = {.config = *config, .tokens = tokens, .scratch.threads = threads};
    bool calls_gemm = taped || nw_tier_current() == NW_TIER_REFERENCE;
    return (int64_t)sizeof workspace + lay_out(&workspace, NULL, taped) +
           threads * (calls_gemm ? nw_gemm_thread_bytes() : LIBRARY_THREAD_BYTES);
}

nw_status nw_workspace_init(nw_workspace *workspace, const nw_config *config, int64_t tokens,
                            nw_precision precision, bool taped)
{
    *workspace = (nw_workspace){.config = *config,
                                .tokens = tokens,
                                .precision = precision,
                                .scratch.threads = omp_get_max_threads()};
    if (tokens < 1 || tokens > MAX_TOKENS)
        return nw_fail(NW_BAD_INPUT, "a pass cannot have %lld tokens", (long long)tokens);
    (void)lay_out(workspace, &workspace->pool, taped);
    return nw_pool_status(&workspace->pool);
}

nw_status nw_workspace_create(const nw_config *config, int64_t tokens, nw_precision precision,
                              nw_workspace **workspace)
{
    *workspace = nw_alloc(1, sizeof **workspace);
    nw_status status =
        *workspace ? nw_workspace_init(*workspace, config, tokens, precision, false) : NW_FAILED;
    if (status != NW_OK) {
        nw_workspace_free(*workspace);
        *workspace = NULL;
    }
    return status;
}

void nw_workspace_free(nw_workspace *workspace)
{
    if (workspace)
        nw_pool_free(&workspace->pool);
    nw_free(workspace);
}

int64_t nw_workspace_bytes(const nw_config *config, int64_t tokens, int threads)
{
    return nw_workspace_size(config, tokens, threads, false);
}
