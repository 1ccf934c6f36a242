/* The MLP: down(activation(gate x) * up x), or down(activation(up x)) in a family without a gate.
 *
 * The shared buffer holds what `down` reads. On a tape, the results of `gate` and `up` follow it. Where one
 * matrix gives both of those, without a tape, the first is activated in place. */
#include "model/sublayers/sublayer.h"

enum { GATE, UP, DOWN };

static void describe(nw_describer *describer, const nw_config *config, int64_t block)
{
    if (config->mixture.in_block[block])
        return;
    nw_describe_site(describer, config->hidden, false);
    nw_describe_matrix(describer, GATE, "ffn_gate", config->intermediate, config->mlp_bias);
    nw_describe_matrix(describer, UP, "ffn_up", (config->fused_gate ? 2 : 1) * config->intermediate,
                       config->mlp_bias);
    nw_describe_site(describer, config->intermediate, true);
    nw_describe_matrix(describer, DOWN, "ffn_down", config->hidden, config->mlp_bias);
}

static int64_t shared_features(const nw_workspace *workspace)
{
    int64_t taped = workspace->config.gated ? 2 : 1;
    return (1 + (workspace->taped ? taped : workspace->config.fused_gate)) * workspace->config.intermediate;
}

static nw_panels taped_inputs(const nw_workspace *workspace)
{
    return nw_panels_from(workspace->shared, workspace->config.intermediate);
}

static nw_status activate(const nw_visit *visit)
{
    const nw_workspace *workspace = visit->workspace;
    const nw_config *config = &workspace->config;
    int site = visit->sublayer->first_site;
    if (!workspace->taped && !config->fused_gate)
        return nw_site_forward(visit, site, workspace->stream,
                               config->gated ? NW_LINEAR_GATE : NW_LINEAR_ACTIVATE, workspace->shared);
    nw_panels kept = workspace->taped ? taped_inputs(workspace) : workspace->shared;
    NW_TRY(nw_site_forward(visit, site, workspace->stream, NW_LINEAR_STORE, kept));
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++)
        nw_activate(config->activation, config->intermediate * NW_PANEL, nw_panel_at(kept, panel, 0),
                    config->gated ? nw_panel_at(kept, panel, config->intermediate) : NULL,
                    nw_panel_at(workspace->shared, panel, 0));
    return NW_OK;
}

static nw_status forward(const nw_visit *visit)
{
    const nw_workspace *workspace = visit->workspace;
    if (nw_reach(visit, visit->sublayer->first_site, workspace->stream))
        return NW_OK;
    NW_TRY(activate(visit));
    if (nw_reach(visit, visit->sublayer->last_site, workspace->shared))
        return NW_OK;
    return nw_site_forward(visit, visit->sublayer->last_site, workspace->shared, NW_LINEAR_STORE,
                           workspace->stream);
}

/* From the gradient of the activation's result, replaces each of `inputs` by its own gradient. */
static void activate_backward(const nw_visit *visit, nw_panels result_gradient, nw_panels inputs)
{
    const nw_config *config = &visit->workspace->config;
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++)
        for (int64_t feature = 0; feature < config->intermediate; feature++) {
            float *gradient = nw_panel_at(result_gradient, panel, feature);
            float *input = nw_panel_at(inputs, panel, feature);
            if (config->gated)
                nw_gate_backward(config->activation, gradient, input,
                                 input + config->intermediate * NW_PANEL);
            else
                nw_activation_slope(config->activation, NW_PANEL, input, gradient, input);
        }
}

static nw_status backward(const nw_visit *visit)
{
    const nw_workspace *workspace = visit->workspace;
    NW_TRY(nw_site_backward(visit, visit->sublayer->last_site, workspace->shared, workspace->gradient,
                            workspace->shared));
    activate_backward(visit, workspace->shared, taped_inputs(workspace));
    return nw_first_site_backward(visit, taped_inputs(workspace));
}

static nw_decode_needs decode_needs(const nw_config *config, __attribute__((unused)) int64_t block,
                                    __attribute__((unused)) int64_t capacity)
{
    return (nw_decode_needs){.scratch = 2 * config->intermediate};
}

static nw_status decode(const nw_decoding *batch, const float *normed, float *change)
{
    const nw_config *config = batch->config;
    float *gate = batch->scratch, *up = gate + config->intermediate;
    NW_TRY(nw_decode_linear(batch, UP, normed, config->fused_gate ? gate : up));
    if (config->gated && !config->fused_gate)
        NW_TRY(nw_decode_linear(batch, GATE, normed, gate));
    for (int64_t at = 0; at < batch->tokens * batch->stride; at += batch->stride)
        if (config->gated)
            nw_activate(config->activation, config->intermediate, gate + at, up + at, up + at);
        else
            nw_activate(config->activation, config->intermediate, up + at, NULL, up + at);
    return nw_decode_linear(batch, DOWN, up, change);
}

const nw_sublayer_kind nw_mlp_sublayer = {
    .norm_kind = "ffn_norm",
    .post_norm_kind = "post_ffw_norm",
    .describe = describe,
    .shared_features = shared_features,
    .forward = forward,
    .backward = backward,
    .decode_needs = decode_needs,
    .decode = decode,
};
