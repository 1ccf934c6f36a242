/* Gated DeltaNet and Mamba-2 on many tokens. */
#include "model/sublayers/recurrent.h"

#include "model/activation.h"
#include "model/sublayers/heads.h"

static void describe_parameter(nw_describer *describer, int role, const char *kind, int64_t rows,
                               int64_t columns)
{
    nw_describe_tensor(
        describer, role,
        (nw_exact_tensor){NW_SLOT_PARAMETER, kind, rows, columns, role == TAP_BIAS || role == STEP_BIAS});
}

/* DeltaNet's two narrow projections set its rates, and stay exact like the rest of those. */
static void describe(nw_describer *describer, const nw_config *config, int64_t block)
{
    const nw_recurrence *recurrence = &config->recurrence;
    const nw_recurrent_places at = nw_place_recurrence(config, false);
    const int64_t heads = recurrence->scan.heads;
    if (!config->of_block[block].is_recurrent)
        return;
    nw_describe_site(describer, config->hidden, false);
    if (recurrence->scan.corrects) {
        nw_describe_matrix(describer, IN, "attn_qkv", at.channels, false);
        nw_describe_matrix(describer, GATE_IN, "attn_gate", at.width, false);
        describe_parameter(describer, STRENGTH_IN, "ssm_beta", heads, config->hidden);
        describe_parameter(describer, STEP_IN, "ssm_alpha", heads, config->hidden);
    } else {
        nw_describe_matrix(describer, IN, "ssm_in", at.projected, recurrence->projection_bias);
        describe_parameter(describer, SKIP, "ssm_d", 0, heads);
    }
    nw_describe_site(describer, at.width, true);
    nw_describe_matrix(describer, OUT, "ssm_out", config->hidden, recurrence->projection_bias);
    describe_parameter(describer, TAPS, "ssm_conv1d", at.channels, recurrence->taps);
    describe_parameter(describer, TAP_BIAS, "ssm_conv1d", 0, recurrence->convolution_bias ? at.channels : 0);
    describe_parameter(describer, STEP_BIAS, "ssm_dt", 0, heads);
    describe_parameter(describer, LOG_RATE, "ssm_a", 0, heads);
    describe_parameter(describer, NORM, "ssm_norm", 0,
                       recurrence->scan.corrects ? recurrence->scan.value_dim : at.width);
}

static double mixing_flops(const nw_config *config, __attribute__((unused)) int64_t block, int64_t tokens)
{
    const nw_scan_shape *scan = &config->recurrence.scan;
    const int64_t reads = 1 + scan->corrects;
    return 2 * (double)(tokens * scan->heads) *
           (double)((reads + 1) * scan->key_dim * scan->value_dim +
                    reads * NW_PANEL * (scan->key_dim + scan->value_dim));
}

typedef struct {
    nw_recurrent_places at;
    nw_panels all;
    int32_t *ages;
    nw_scratch scratch; /* only on a tape */
} recurrent_buffers;

/* On a tape it holds the gradients. */
static int64_t shared_features(const nw_workspace *workspace)
{
    return nw_place_recurrence(&workspace->config, workspace->taped).end;
}

static void *lay_out(const nw_workspace *workspace, nw_pool *pool)
{
    recurrent_buffers own = {nw_place_recurrence(&workspace->config, workspace->taped), workspace->shared,
                             NW_NEW(pool, int32_t, nw_round_up(workspace->tokens, NW_PANEL)),
                             workspace->scratch};
    if (workspace->taped) {
        own.all = nw_new_panels(workspace, own.at.end, pool);
        own.scratch.floats =
            nw_scan_backward_scratch_floats(&workspace->config.recurrence.scan, workspace->tokens);
        own.scratch.data = NW_NEW(pool, float, own.scratch.floats *own.scratch.threads);
    }
    return nw_pool_copy(pool, &own, sizeof own);
}

static nw_scan_inputs inputs_in(const nw_config *config, const nw_recurrent_places *at, nw_panels all)
{
    const nw_scan_shape *scan = &config->recurrence.scan;
    return (nw_scan_inputs){{nw_panels_from(all, at->activated + at->queries), scan->key_dim},
                            {nw_panels_from(all, at->activated + at->keys), scan->key_dim},
                            {nw_panels_from(all, at->activated + at->values), scan->value_dim},
                            nw_panels_from(all, at->decays),
                            nw_panels_from(all, at->strengths)};
}

static nw_scan scan_of(const nw_visit *visit)
{
    const recurrent_buffers *own = visit->buffers;
    const nw_config *config = &visit->workspace->config;
    return (nw_scan){config->recurrence.scan, visit->tokens, inputs_in(config, &own->at, own->all)};
}

/* Sets the decays and strengths, or with `gradients` takes theirs back to the projections'. */
static void find_rates(const nw_visit *visit, nw_panels gradients)
{
    const recurrent_buffers *own = visit->buffers;
    const nw_recurrent_places *at = &own->at;
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++)
        for (int64_t place = 0; place < visit->workspace->config.recurrence.scan.heads * NW_PANEL; place++) {
            float *all = nw_panel_at(own->all, panel, 0) + place;
            const nw_head_rates rates =
                nw_rates_of_head(&visit->parameters, place / NW_PANEL, all[at->steps * NW_PANEL],
                                 all[at->raw_strengths * NW_PANEL]);
            if (!gradients.data) {
                all[at->decays * NW_PANEL] =
                    own->ages[panel * NW_PANEL + place % NW_PANEL] > 0 ? rates.decay : 0;
                all[at->strengths * NW_PANEL] = rates.strength;
                continue;
            }
            float *slopes = nw_panel_at(gradients, panel, 0) + place;
            slopes[at->steps * NW_PANEL] = 0;
            slopes[at->raw_strengths * NW_PANEL] = slopes[at->strengths * NW_PANEL] * rates.strength_slope;
            slopes[at->steps * NW_PANEL] += slopes[at->decays * NW_PANEL] * rates.decay_slope;
        }
}

/* DeltaNet's queries and keys, or with `gradients` those of them. */
static void scale_to_unit_length(const nw_visit *visit, nw_panels gradients)
{
    const recurrent_buffers *own = visit->buffers;
    const nw_config *config = &visit->workspace->config;
    const int64_t count = config->recurrence.scan.key_heads;
    for (int64_t first = 0; config->recurrence.scan.corrects && first < own->at.values;
         first += own->at.keys) {
        const nw_norm norm = nw_unit_length(config, first == 0, visit->workspace->vector);
        const nw_panels heads = nw_panels_from(own->all, own->at.activated + first),
                        kept = own->at.unscaled < 0 ? (nw_panels){0}
                                                    : nw_panels_from(own->all, own->at.unscaled + first);
        if (gradients.data)
            nw_norm_runs_backward(visit, -1, &norm, count, kept,
                                  nw_panels_from(gradients, own->at.activated + first));
        else
            nw_norm_runs(visit, &norm, count, heads, heads, kept);
    }
}

/* Mamba-2 adds a share of the features at `from` to those at `to`, for each head. */
static void add_skips(const nw_visit *visit, nw_panels all, int64_t from, int64_t to)
{
    const nw_scan_shape *scan = &visit->workspace->config.recurrence.scan;
    const float *skips = visit->parameters.values[SKIP];
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++)
        for (int64_t head = 0; skips && head < scan->heads; head++)
            nw_add_scaled(scan->value_dim * NW_PANEL, skips[head],
                          nw_panel_at(all, panel, from + head * scan->value_dim),
                          nw_panel_at(all, panel, to + head * scan->value_dim));
}

/* From the features at `from` to those at `to`, or with `gradients` back. */
static void norm_outputs(const nw_visit *visit, int64_t from, int64_t to, nw_panels gradients)
{
    const recurrent_buffers *own = visit->buffers;
    const int64_t width = nw_output_norm(&visit->parameters, 0).width,
                  together = visit->workspace->config.recurrence.scan.corrects ? own->at.width : width;
    for (int64_t first = 0; first < own->at.width; first += together) {
        const nw_norm norm = nw_output_norm(&visit->parameters, first / width);
        const nw_panels input = nw_panels_from(own->all, from + first);
        if (gradients.data)
            nw_norm_runs_backward(visit, -1, &norm, together / width, input,
                                  nw_panels_from(gradients, first));
        else
            nw_norm_runs(visit, &norm, together / width, input, nw_panels_from(own->all, to + first),
                         (nw_panels){0});
    }
}

static void gate_outputs(const nw_visit *visit, int64_t from, int64_t to)
{
    const recurrent_buffers *own = visit->buffers;
    nw_gate_panels(visit->workspace->config.recurrence.gate_activation, visit->tokens, own->at.width,
                   nw_panels_from(own->all, own->at.gates), nw_panels_from(own->all, from),
                   nw_panels_from(own->all, to));
}

static nw_status mix_tokens(const nw_visit *visit)
{
    const recurrent_buffers *own = visit->buffers;
    const nw_workspace *workspace = visit->workspace;
    const nw_recurrent_places *at = &own->at;
    const nw_convolution convolution = nw_recurrent_convolution(&visit->parameters, at);
    const nw_panels convolved = nw_panels_from(own->all, at->convolved),
                    scanned = nw_panels_from(own->all, at->scanned);
    nw_find_ages(visit, own->ages);
    find_rates(visit, (nw_panels){0});
    nw_convolve(&convolution, visit->tokens, own->ages, nw_panels_from(own->all, at->raw), convolved);
    nw_gate_panels(workspace->config.recurrence.activation, visit->tokens, at->channels, convolved,
                   (nw_panels){0}, nw_panels_from(own->all, at->activated));
    scale_to_unit_length(visit, (nw_panels){0});
    const nw_scan scan = scan_of(visit);
    const nw_range heads =
        nw_cluster_share(workspace->team, nw_cluster_rank(workspace->team), scan.shape.heads, 1);
    const nw_status status = nw_scan_forward(&scan, heads.first, heads.first + heads.count,
                                             (nw_heads){scanned, scan.shape.value_dim}, &workspace->scratch);
    NW_TRY(nw_team_gather_features(workspace->team, status, visit->tokens, scan.shape.heads,
                                   scan.shape.value_dim, scanned));
    add_skips(visit, own->all, at->activated + at->values, at->scanned);
    if (scan.shape.corrects) {
        norm_outputs(visit, at->scanned, at->between, (nw_panels){0});
        gate_outputs(visit, at->between, at->result);
    } else {
        gate_outputs(visit, at->scanned, at->between);
        norm_outputs(visit, at->between, at->result, (nw_panels){0});
    }
    return NW_OK;
}

/* DeltaNet's narrow projections, or transposed their part of the stream's gradient. */
static nw_status project_rates(const nw_visit *visit, bool transposed, nw_panels all)
{
    const recurrent_buffers *own = visit->buffers;
    const nw_panels stream = visit->workspace->stream;
    for (int role = STRENGTH_IN; visit->workspace->config.recurrence.scan.corrects && role <= STEP_IN;
         role++) {
        const nw_panels rates = nw_panels_from(all, role == STEP_IN ? own->at.steps : own->at.raw_strengths);
        NW_TRY(nw_exact_linear(visit, nw_role_tensor(visit, role), transposed, transposed ? rates : stream,
                               transposed ? stream : rates));
    }
    return NW_OK;
}

static nw_status forward(const nw_visit *visit)
{
    const recurrent_buffers *own = visit->buffers;
    const nw_panels stream = visit->workspace->stream, result = nw_panels_from(own->all, own->at.result);
    if (nw_reach(visit, visit->sublayer->first_site, stream))
        return NW_OK;
    NW_TRY(nw_site_forward(visit, visit->sublayer->first_site, stream, NW_LINEAR_STORE, own->all));
    NW_TRY(project_rates(visit, false, own->all));
    NW_TRY(mix_tokens(visit));
    if (nw_reach(visit, visit->sublayer->last_site, result))
        return NW_OK;
    return nw_site_forward(visit, visit->sublayer->last_site, result, NW_LINEAR_STORE, stream);
}

/* The gradient stays in the place of the scan's output from the result back to there. */
static nw_status backward(const nw_visit *visit)
{
    const recurrent_buffers *own = visit->buffers;
    const nw_workspace *workspace = visit->workspace;
    const nw_recurrence *recurrence = &workspace->config.recurrence;
    const nw_recurrent_places *at = &own->at;
    const nw_panels gradients = workspace->shared, outputs = nw_panels_from(gradients, at->scanned),
                    activated = nw_panels_from(gradients, at->activated);
    NW_TRY(nw_site_backward(visit, visit->sublayer->last_site, nw_panels_from(own->all, at->result),
                            workspace->gradient, outputs));
    if (!recurrence->scan.corrects)
        norm_outputs(visit, at->between, 0, outputs);
    nw_gate_panels_backward(recurrence->gate_activation, visit->tokens, at->width,
                            nw_panels_from(own->all, at->gates),
                            nw_panels_from(own->all, recurrence->scan.corrects ? at->between : at->scanned),
                            outputs, nw_panels_from(gradients, at->gates));
    if (recurrence->scan.corrects)
        norm_outputs(visit, at->scanned, 0, outputs);
    const nw_scan scan = scan_of(visit);
    NW_TRY(nw_cluster_agree(workspace->team,
                            nw_scan_backward(&scan, (nw_heads){outputs, scan.shape.value_dim},
                                             inputs_in(&workspace->config, at, gradients), &own->scratch)));
    add_skips(visit, gradients, at->scanned, at->activated + at->values);
    scale_to_unit_length(visit, gradients);
    nw_gate_panels_backward(recurrence->activation, visit->tokens, at->channels,
                            nw_panels_from(own->all, at->convolved), (nw_panels){0}, activated, activated);
    const nw_convolution convolution = nw_recurrent_convolution(&visit->parameters, at);
    nw_convolve_backward(&convolution, visit->tokens, own->ages, activated,
                         nw_panels_from(gradients, at->raw));
    find_rates(visit, gradients);
    NW_TRY(nw_first_site_backward(visit, gradients));
    return project_rates(visit, true, gradients);
}

const nw_sublayer_kind nw_recurrent_sublayer = {
    .norm_kind = "attn_norm",
    .ends_in_product = true,
    .describe = describe,
    .mixes_tokens = true,
    .mixing_flops = mixing_flops,
    .shared_features = shared_features,
    .lay_out = lay_out,
    .forward = forward,
    .backward = backward,
    .decode_needs = nw_recurrent_decode_needs,
    .decode = nw_recurrent_decode,
};
