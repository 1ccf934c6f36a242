/* Gemma 4's last sublayer, which brings in the block's part of what a token has looked up:
 * projection(activation(gate x) * that part). It reads the residual stream without a norm.
 *
 * The shared buffer holds the gate's products, the looked-up part, and what the projection reads. */
#include "model/activation.h"
#include "model/sublayers/sublayer.h"

enum { GATE, PROJECTION };

static void describe(nw_describer *describer, const nw_config *config, __attribute__((unused)) int64_t block)
{
    if (!config->lookups.tables)
        return;
    nw_describe_site(describer, config->hidden, false);
    nw_describe_matrix(describer, GATE, "inp_gate", config->lookups.block_width, false);
    nw_describe_site(describer, config->lookups.block_width, true);
    nw_describe_matrix(describer, PROJECTION, "proj", config->hidden, false);
}

static int64_t shared_features(const nw_workspace *workspace)
{
    return 3 * workspace->config.lookups.block_width;
}

static int64_t place_of(const nw_config *config, const nw_block_shape *shape)
{
    return config->places.lookups + shape->index * config->lookups.block_width;
}

static nw_status forward(const nw_visit *visit)
{
    const nw_workspace *workspace = visit->workspace;
    const int64_t width = workspace->config.lookups.block_width;
    const nw_panels gated = nw_panels_from(workspace->shared, 2 * width);
    const nw_rows looked_up = nw_rows_from(visit->state, place_of(&workspace->config, visit->block->shape));
    if (nw_reach(visit, visit->sublayer->first_site, workspace->stream))
        return NW_OK;
    NW_TRY(nw_site_forward(visit, visit->sublayer->first_site, workspace->stream, NW_LINEAR_STORE,
                           workspace->shared));
    nw_panels_from_strided_rows(visit->tokens, width, looked_up.data, looked_up.stride,
                                nw_panels_from(workspace->shared, width));
    nw_activate_panels(&workspace->config, visit->tokens, width, workspace->shared, gated);
    if (nw_reach(visit, visit->sublayer->last_site, gated))
        return NW_OK;
    return nw_site_forward(visit, visit->sublayer->last_site, gated, NW_LINEAR_STORE, workspace->stream);
}

static nw_status backward(const nw_visit *visit)
{
    const nw_workspace *workspace = visit->workspace;
    const int64_t width = workspace->config.lookups.block_width;
    const nw_panels gated = nw_panels_from(workspace->shared, 2 * width);
    NW_TRY(nw_site_backward(visit, visit->sublayer->last_site, gated, workspace->gradient, gated));
    nw_activate_panels_backward(&workspace->config, visit->tokens, width, gated, workspace->shared, NULL);
    nw_add_panels_to_rows(
        visit->tokens, width, nw_panels_from(workspace->shared, width),
        nw_rows_from(visit->state_gradient, place_of(&workspace->config, visit->block->shape)));
    return nw_first_site_backward(visit, workspace->shared);
}

static nw_decode_needs decode_needs(const nw_config *config, __attribute__((unused)) int64_t block,
                                    __attribute__((unused)) int64_t capacity)
{
    return (nw_decode_needs){.scratch = config->lookups.block_width};
}

static nw_status decode(const nw_decoding *batch, const float *normed, float *change)
{
    const nw_config *config = batch->config;
    NW_TRY(nw_decode_linear(batch, GATE, normed, batch->scratch));
    for (int64_t at = 0; at < batch->tokens * batch->stride; at += batch->stride)
        nw_activate(config->activation, config->lookups.block_width, batch->scratch + at,
                    batch->state + at + place_of(config, batch->shape), batch->scratch + at);
    return nw_decode_linear(batch, PROJECTION, batch->scratch, change);
}

const nw_sublayer_kind nw_block_input_sublayer = {
    .post_norm_kind = "post_norm",
    .tapes_in_shared = true,
    .describe = describe,
    .shared_features = shared_features,
    .forward = forward,
    .backward = backward,
    .decode_needs = decode_needs,
    .decode = decode,
};
