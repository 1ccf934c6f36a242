/* Every gradient has zeros in its padding, which so adds nothing to any sum. The normed streams are cheap,
 * and are worked out again instead of being kept. */
#include "model/backward.h"

#include "model/sublayers/heads.h"

nw_status nw_tape_forward(nw_workspace *tape, const nw_block *block, const float *input, float *output)
{
    nw_pass pass = {.tokens = tape->tokens, .to = nw_last_site(block), .input = input};
    pass.output = output;
    nw_status status = nw_block_forward(tape, block, &pass);
    tape->input = status == NW_OK ? input : NULL;
    return status;
}

static void deliver(const nw_visit *visit, int slot, int64_t first_row, int64_t count, const float *gradient)
{
    if (visit->sink && nw_cluster_rank(visit->workspace->team) == 0)
        visit->sink(visit->sink_context, slot, first_row, count, gradient);
}

/* dW = gradient^T input, and db = the sum of `gradient` over the tokens. */
static nw_status deliver_layer_gradients(const nw_visit *visit, int matrix, nw_panels input,
                                         nw_panels gradient)
{
    const nw_layout *layout = &visit->block->tensors[matrix].layout;
    nw_cluster *team = visit->workspace->team;
    float *rows = visit->workspace->sink_rows;
    int64_t step = nw_sink_rows(layout->columns);
    for (int64_t first = 0; first < layout->rows; first += step) {
        int64_t count = nw_min(step, layout->rows - first);
        const nw_range own = nw_cluster_share(team, nw_cluster_rank(team), count, 1);
        NW_TRY(nw_cluster_agree(
            team, own.count == 0 ? NW_OK
                                 : nw_panels_outer_product(
                                       visit->tokens, own.count, nw_panels_from(gradient, first + own.first),
                                       layout->columns, input, rows + own.first * layout->columns)));
        nw_cluster_gather_shares(team, rows, count, 1, layout->columns * (int64_t)sizeof *rows, false);
        deliver(visit, matrix, first, count, rows);
    }
    int bias = visit->block->shape->slots[matrix].bias;
    if (visit->block->tensors[bias].layout.rows) {
        nw_panels_sum(visit->tokens, layout->rows, gradient, rows);
        deliver(visit, bias, 0, 1, rows);
    }
    return NW_OK;
}

nw_status nw_site_backward(const nw_visit *visit, int site, nw_panels input, nw_panels gradient,
                           nw_panels input_gradient)
{
    const nw_site *read = &visit->block->shape->sites[site];
    const nw_tensor *matrices = &visit->block->tensors[read->first_matrix];
    nw_panels gradients[NW_MAX_LAYERS];
    const nw_probe *probe = visit->probe;
    nw_cluster *team = visit->workspace->team;
    if (probe)
        NW_TRY(
            nw_cluster_agree(team, nw_cluster_rank(team) == 0
                                       ? probe->observe(probe->context, site, visit->tokens, input, gradient)
                                       : NW_OK));
    for (int layer = 0; layer < read->matrices; layer++) {
        gradients[layer] = gradient;
        NW_TRY(probe ? NW_OK : deliver_layer_gradients(visit, read->first_matrix + layer, input, gradient));
        gradient = nw_panels_from(gradient, matrices[layer].layout.rows);
    }
    nw_status status = NW_OK;
    for (int layer = 0; layer < read->matrices && status == NW_OK; layer++) {
        nw_linear linear = {.tokens = visit->tokens,
                            .input = gradients[layer],
                            .layers = {{.weights = &matrices[layer]}},
                            .transposed = true,
                            .finish = layer == 0 ? NW_LINEAR_STORE : NW_LINEAR_ADD,
                            .output = input_gradient};
        status = nw_team_run(visit->workspace, linear);
    }
    return nw_team_gather_panels(team, status, visit->tokens, read->width, input_gradient);
}

nw_status nw_first_site_backward(const nw_visit *visit, nw_panels gradient)
{
    nw_panels stream = visit->workspace->stream;
    nw_norm_forward(visit, visit->input);
    return nw_site_backward(visit, visit->sublayer->first_site, stream, gradient, stream);
}

void nw_gate_backward(nw_activation activation, const float *gradient, float *gate, float *up)
{
    float activated_gradient[NW_PANEL];
    for (int lane = 0; lane < NW_PANEL; lane++)
        activated_gradient[lane] = gradient[lane] * up[lane];
    nw_activate(activation, NW_PANEL, gate, gradient, up);
    nw_activation_slope(activation, NW_PANEL, gate, activated_gradient, gate);
}

float *nw_norm_gradient_share(const nw_workspace *workspace, int64_t panel, int64_t width)
{
    return memset(workspace->norm_gradients + panel * 2 * width, 0, (size_t)width * 2 * sizeof(float));
}

void nw_deliver_norm_gradients(const nw_visit *visit, int slot, const nw_norm *norm)
{
    float *sums = visit->workspace->norm_gradients;
    for (int64_t panel = 1; panel < nw_panel_count(visit->tokens); panel++)
        nw_add_scaled(2 * norm->width, 1, sums + panel * 2 * norm->width, sums);
    deliver(visit, slot, 0, 1, sums);
    if (norm->bias)
        deliver(visit, visit->block->shape->slots[slot].bias, 0, 1, sums + norm->width);
}

/* workspace->stream holds the gradient of the norm's result. If `passes_on`, that of its input is added to
 * the residual stream's. */
static void norm_backward(const nw_visit *visit, bool passes_on)
{
    const nw_workspace *workspace = visit->workspace;
    nw_norm norm = nw_slot_norm(visit, visit->sublayer->norm);
    int64_t width = norm.width;
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(&workspace->scratch))
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++) {
        float *rows = nw_scratch_mine(&workspace->scratch),
              *stream = nw_panel_at(workspace->stream, panel, 0);
        float *share = nw_norm_gradient_share(workspace, panel, width);
        int64_t count = nw_panel_tokens(visit->tokens, panel);
        nw_panel_to_rows(count, width, stream, rows);
        for (int64_t i = 0; i < count; i++)
            nw_normalize_row_backward(&norm, visit->input + (panel * NW_PANEL + i) * width, rows + i * width,
                                      rows + i * width, share, share + width);
        if (!passes_on)
            continue;
        nw_panel_from_rows(count, width, rows, stream);
        nw_add_scaled(width * NW_PANEL, 1, stream, nw_panel_at(workspace->stream_gradient, panel, 0));
    }
    nw_deliver_norm_gradients(visit, visit->sublayer->norm, &norm);
}

/* From the residual stream's gradient to that of the sublayer's result. */
static void result_backward(const nw_visit *visit, nw_panels result)
{
    const nw_workspace *workspace = visit->workspace;
    const nw_panels from = workspace->stream_gradient, to = workspace->gradient;
    if (to.data == from.data)
        return;
#pragma omp parallel for schedule(static)
    for (int64_t at = 0; at < nw_panel_count(visit->tokens) * to.stride; at++)
        to.data[at] = workspace->config.residual_multiplier * from.data[at];
    if (visit->sublayer->post_norm < 0)
        return;
    const nw_norm norm = nw_slot_norm(visit, visit->sublayer->post_norm);
    nw_norm_runs_backward(visit, visit->sublayer->post_norm, &norm, 1, result, to);
}

/* `visit` has its workspace, its block, and a sink or a probe. */
static nw_status go_back(nw_visit visit, const float *output_gradient)
{
    nw_workspace *tape = visit.workspace;
    const float *input = tape->input;
    if (!input)
        return nw_fail(NW_FAILED, "a backward pass needs a forward pass of its own");
    tape->input = NULL;
    visit.tokens = tape->tokens;
    nw_panels_from_rows(tape->tokens, tape->config.hidden, output_gradient, tape->stream_gradient);
    for (int at = visit.block->shape->sublayer_count - 1; at >= 0; at--) {
        visit.sublayer = &visit.block->shape->sublayers[at];
        visit.buffers = nw_workspace_buffers(tape, visit.sublayer->kind);
        visit.input = at > 0 ? tape->middle : input;
        result_backward(&visit, tape->results[at]);
        NW_TRY(visit.sublayer->kind->backward(&visit));
        norm_backward(&visit, at > 0 || visit.probe);
    }
    return NW_OK;
}

nw_status nw_tape_backward(nw_workspace *tape, const nw_block *block, const float *output_gradient,
                           nw_gradient_sink *sink, void *context)
{
    return go_back((nw_visit){.workspace = tape, .block = block, .sink = sink, .sink_context = context},
                   output_gradient);
}

nw_status nw_tape_probe(nw_workspace *tape, const nw_block *block, const nw_probe *probe, float *gradient)
{
    NW_TRY(go_back((nw_visit){.workspace = tape, .block = block, .probe = probe}, gradient));
    nw_panels_to_rows(tape->tokens, tape->config.hidden, tape->stream_gradient, gradient);
    return NW_OK;
}
