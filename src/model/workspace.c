#include "model/workspace.h"

#include "kernels/dense/attention.h"
#include "kernels/tier.h"
#include "model/config/family.h"
#include "model/residual/residual.h"
#include "model/sublayers/sublayer.h"

enum { MAX_TOKENS = 1 << 30, SINK_FLOATS = 8 << 20, SINK_MULTIPLE = 96 };
/* The code and buffers of BLIS or oneDNN, which are small enough to allow for in any precision. */
enum { LIBRARY_THREAD_BYTES = 1 << 20 };

nw_panels nw_new_panels(const nw_workspace *workspace, int64_t features, nw_pool *pool)
{
    return nw_panels_create(workspace->tokens, features, pool);
}

nw_rows nw_new_rows(const nw_workspace *workspace, int64_t floats, nw_pool *pool)
{
    return (nw_rows){NW_NEW(pool, float, workspace->tokens *floats), floats};
}

void *nw_workspace_buffers(const nw_workspace *workspace, const nw_sublayer_kind *kind)
{
    int at = 0;
    while (nw_family_of(&workspace->config)->sublayers[at] != kind)
        at++;
    return workspace->buffers[at];
}

int64_t nw_sink_rows(int64_t columns)
{
    return nw_max(SINK_FLOATS / columns / SINK_MULTIPLE, 1) * SINK_MULTIPLE;
}

/* The most that goes to a sink at once, from any block: rows of a matrix, or a bias. */
static int64_t sink_floats(const nw_config *config, nw_pool *pool)
{
    int64_t most = 0;
    for (int64_t block = 0; block < config->blocks; block++) {
        nw_pool arrays = {0};
        nw_block_shape shape;
        if (nw_block_describe(config, block, &arrays, &shape) != NW_OK)
            pool->failed = true;
        for (int matrix = 0; !pool->failed && matrix < shape.matrix_count; matrix++) {
            const nw_layout *layout = &shape.slots[matrix].layout;
            int64_t rows = nw_min(layout->rows, nw_sink_rows(layout->columns));
            most = nw_max(most, nw_max(layout->rows, rows * layout->columns));
        }
        nw_pool_free(&arrays);
    }
    return most;
}

/* Of the norms inside any sublayer. */
static int64_t widest_inner_norm(const nw_config *config)
{
    const nw_scan_shape *scan = &config->recurrence.scan;
    const int64_t widths[] = {config->head_dim * (config->norms_span_heads ? config->heads : 1),
                              config->sliding_head_dim,
                              config->query_rank,
                              config->key_value_rank,
                              scan->key_dim,
                              scan->value_dim *
                                  (scan->corrects || !scan->heads ? 1 : scan->heads / scan->key_heads)};
    int64_t widest = 0;
    for (size_t i = 0; i < NW_COUNT(widths); i++)
        widest = nw_max(widest, widths[i]);
    return widest;
}

static nw_workspace *lay_out(nw_workspace workspace, nw_pool *pool)
{
    const nw_config *config = &workspace.config;
    const nw_sublayer_kind *const *kinds = nw_family_of(config)->sublayers;
    if (workspace.tokens < 1 || workspace.tokens > MAX_TOKENS) {
        nw_set_message("a pass cannot have %lld tokens", (long long)workspace.tokens);
        pool->failed = true;
        return NULL;
    }
    workspace.team = nw_cluster_alone();
    const int64_t inner_norm = widest_inner_norm(config);
    int64_t norm_width = nw_max(config->hidden, inner_norm), shared_features = 0;
    /* Norms turn a panel into rows. On the way back, an inner one turns two, and the others need a spare row.
     */
    int64_t turned =
        nw_round_up(nw_max((NW_PANEL + 1) * config->hidden, inner_norm * 2 * NW_PANEL), NW_PANEL);
    turned = nw_max(turned, nw_scan_scratch_floats(&config->recurrence.scan));
    nw_scratch *scratch = &workspace.scratch;
    scratch->floats = nw_max(
        turned, nw_max(nw_linear_scratch_floats(workspace.tokens),
                       nw_attention_scratch_floats(nw_max(config->head_dim, config->sliding_head_dim),
                                                   nw_max(config->value_dim, config->sliding_head_dim))));
    scratch->data = NW_NEW(pool, float, scratch->floats * scratch->threads);
    workspace.vector = NW_NEW(pool, float, norm_width);
    workspace.rooms = nw_new_rows(&workspace, nw_connection_floats(config), pool);
    workspace.stream = nw_new_panels(&workspace, config->hidden, pool);
    for (int kind = 0; kinds[kind]; kind++)
        shared_features = nw_max(shared_features, kinds[kind]->shared_features(&workspace));
    workspace.shared = nw_new_panels(&workspace, shared_features, pool);
    for (int kind = 0; kinds[kind]; kind++)
        workspace.buffers[kind] = kinds[kind]->lay_out ? kinds[kind]->lay_out(&workspace, pool) : NULL;
    workspace.widened = NW_NEW(pool, float, config->most_widened_floats);
    for (int at = 0; at < (workspace.taped ? config->most_sublayers - 1 : 1); at++)
        workspace.middles[at] = NW_NEW(pool, float, workspace.tokens * config->state_width);
    if (workspace.taped) {
        workspace.gradient = nw_new_panels(&workspace, config->hidden, pool);
        workspace.room_gradients = nw_new_rows(&workspace, nw_connection_floats(config), pool);
        for (int at = 0; !nw_adds_results(config) && at < config->most_sublayers; at++)
            workspace.results[at] = nw_new_rows(&workspace, config->hidden, pool).data;
        workspace.norm_gradients = NW_NEW(pool, float, nw_panel_count(workspace.tokens) * 2 * norm_width);
        workspace.sink_rows = NW_NEW(pool, float, workspace.is_light ? 0 : sink_floats(config, pool));
    }
    bool calls_gemm = workspace.taped || config->mixture.routed || config->residuals.count > 1 ||
                      nw_tier_current() == NW_TIER_REFERENCE;
    pool->bytes += scratch->threads * (calls_gemm ? nw_gemm_thread_bytes() : LIBRARY_THREAD_BYTES);
    return nw_pool_copy(pool, &workspace, sizeof workspace);
}

nw_workspace *nw_workspace_create(const nw_config *config, int64_t tokens, int threads,
                                  nw_precision precision, nw_pool *pool)
{
    return lay_out(
        (nw_workspace){
            .config = *config, .tokens = tokens, .precision = precision, .scratch.threads = threads},
        pool);
}

nw_workspace *nw_tape_create(const nw_config *config, int64_t tokens, int threads, nw_pool *pool)
{
    return lay_out((nw_workspace){.config = *config,
                                  .tokens = tokens,
                                  .precision = NW_PRECISION_F32,
                                  .taped = true,
                                  .scratch.threads = threads},
                   pool);
}

nw_workspace *nw_light_tape_create(const nw_config *config, int64_t tokens, int threads,
                                   nw_precision precision, nw_pool *pool)
{
    return lay_out((nw_workspace){.config = *config,
                                  .tokens = tokens,
                                  .precision = precision,
                                  .taped = true,
                                  .is_light = true,
                                  .scratch.threads = threads},
                   pool);
}
