/* The MLP: down(activation(gate x) * up x), or down(activation(up x)) in a family without a gate.
 *
 * The shared buffer holds what `down` reads. On a tape, the products of `gate` and `up` follow it. Without a
 * tape, products that cannot be activated as they are made are activated in place. */
#include "model/activation.h"
#include "model/sublayers/sublayer.h"

enum { GATE, UP, DOWN };

static void describe(nw_describer *describer, const nw_config *config, int64_t block)
{
    const int64_t width = (1 + config->of_block[block].doubles_mlp) * config->intermediate;
    if (config->mixture.in_block[block] || config->of_block[block].lacks_mlp)
        return;
    nw_describe_site(describer, config->hidden, false);
    if (config->gated && !config->fused_gate)
        nw_describe_matrix(describer, GATE, "ffn_gate", width, config->mlp_bias);
    nw_describe_matrix(describer, UP, "ffn_up", (config->fused_gate ? 2 : 1) * width, config->mlp_bias);
    nw_describe_site(describer, width, true);
    nw_describe_matrix(describer, DOWN, "ffn_down", config->hidden, config->mlp_bias);
}

static bool keeps_products(const nw_workspace *workspace)
{
    return workspace->taped || workspace->config.fused_gate || !nw_activation_fuses(&workspace->config);
}

/* The blocks that double their MLP are the last. */
static int64_t widest(const nw_config *config)
{
    return (1 + config->of_block[config->blocks - 1].doubles_mlp) * config->intermediate;
}

static int64_t shared_features(const nw_workspace *workspace)
{
    const int64_t products = keeps_products(workspace) && workspace->config.gated ? 2 : 1;
    return (workspace->taped + products) * widest(&workspace->config);
}

static int64_t width_of(const nw_visit *visit)
{
    return visit->block->shape->sites[visit->sublayer->last_site].width;
}

static nw_panels products_of(const nw_visit *visit)
{
    return nw_panels_from(visit->workspace->shared, visit->workspace->taped ? width_of(visit) : 0);
}

static nw_status activate(const nw_visit *visit)
{
    const nw_workspace *workspace = visit->workspace;
    const int site = visit->sublayer->first_site;
    if (!keeps_products(workspace))
        return nw_site_forward(visit, site, workspace->stream, nw_fused_activation(&workspace->config),
                               workspace->shared);
    NW_TRY(nw_site_forward(visit, site, workspace->stream, NW_LINEAR_STORE, products_of(visit)));
    nw_activate_panels(&workspace->config, visit->tokens, width_of(visit), products_of(visit),
                       workspace->shared);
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

static nw_status backward(const nw_visit *visit)
{
    const nw_workspace *workspace = visit->workspace;
    NW_TRY(nw_site_backward(visit, visit->sublayer->last_site, workspace->shared, workspace->gradient,
                            workspace->shared));
    nw_activate_panels_backward(&workspace->config, visit->tokens, width_of(visit), workspace->shared,
                                products_of(visit), NULL);
    return nw_first_site_backward(visit, products_of(visit));
}

static nw_decode_needs decode_needs(const nw_config *config, __attribute__((unused)) int64_t block,
                                    __attribute__((unused)) int64_t capacity)
{
    return (nw_decode_needs){.scratch = 2 * widest(config)};
}

nw_status nw_decode_mlp(const nw_decoding *batch, int site, const float *x, float *products, float *y)
{
    NW_TRY(nw_decode_site(batch, site, x, products));
    for (int64_t at = 0; at < batch->tokens * batch->stride; at += batch->stride)
        nw_activate_products(batch->config, batch->shape->sites[site + 1].width, products + at,
                             products + at);
    return nw_decode_site(batch, site + 1, products, y);
}

static nw_status decode(const nw_decoding *batch, const float *normed, float *change)
{
    return nw_decode_mlp(batch, batch->sublayer->first_site, normed, batch->scratch, change);
}

const nw_sublayer_kind nw_mlp_sublayer = {
    .norm_kind = "ffn_norm",
    .post_norm_kind = "post_ffw_norm",
    .tapes_in_shared = true,
    .ends_in_product = true,
    .describe = describe,
    .shared_features = shared_features,
    .forward = forward,
    .backward = backward,
    .decode_needs = decode_needs,
    .decode = decode,
};
