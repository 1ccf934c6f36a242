/* Every gradient has zeros in its padding, which so adds nothing to any sum. The normed streams are cheap,
 * and are worked out again instead of being kept. */
#include "model/backward.h"

#include "model/residual/residual.h"
#include "model/sublayers/sublayer.h"

void nw_tape_set_positions(nw_workspace *tape, const int32_t *positions)
{
    tape->positions = positions;
}

nw_status nw_tape_forward(nw_workspace *tape, const nw_block *block, const float *input, float *output)
{
    nw_pass pass = {
        .tokens = tape->tokens, .positions = tape->positions, .to = nw_last_site(block), .input = input};
    pass.output = output;
    nw_status status = nw_block_forward(tape, block, &pass);
    tape->input = status == NW_OK ? input : NULL;
    return status;
}

static void deliver(const nw_visit *visit, int slot, int64_t first_row, int64_t count, const float *gradient)
{
    if (visit->backward->receive && nw_cluster_rank(visit->workspace->team) == 0)
        visit->backward->receive(visit->backward->context, slot, first_row, count, gradient);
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
    const nw_backward *wanted = visit->backward;
    nw_cluster *team = visit->workspace->team;
    if (wanted->observe)
        NW_TRY(nw_cluster_agree(team,
                                nw_cluster_rank(team) == 0 || wanted->observes_everywhere
                                    ? wanted->observe(wanted->context, site, visit->tokens, input, gradient)
                                    : NW_OK));
    for (int layer = 0; layer < read->matrices; layer++) {
        gradients[layer] = gradient;
        NW_TRY(wanted->receive ? deliver_layer_gradients(visit, read->first_matrix + layer, input, gradient)
                               : NW_OK);
        gradient = nw_panels_from(gradient, matrices[layer].layout.rows);
    }
    nw_status status = NW_OK;
    for (int layer = 0; layer < read->matrices && status == NW_OK; layer++) {
        nw_linear linear = {.tokens = visit->tokens,
                            .input = gradients[layer],
                            .layers = {{.weights = &matrices[layer]}},
                            .transposed = true,
                            .precision = visit->workspace->precision,
                            .finish = layer == 0 ? NW_LINEAR_STORE : NW_LINEAR_ADD,
                            .output = input_gradient};
        status = nw_team_run(visit->workspace->team, &visit->workspace->scratch, linear);
    }
    return nw_team_gather_panels(team, status, visit->tokens, read->width, input_gradient);
}

nw_status nw_first_site_backward(const nw_visit *visit, nw_panels gradient)
{
    nw_panels stream = visit->workspace->stream;
    NW_TRY(nw_read_stream(visit));
    return nw_site_backward(visit, visit->sublayer->first_site, stream, gradient, stream);
}

float *nw_norm_gradient_share(const nw_workspace *workspace, int64_t panel, int64_t width)
{
    return memset(workspace->norm_gradients + panel * 2 * width, 0, (size_t)width * 2 * sizeof(float));
}

void nw_deliver_norm_gradients(const nw_visit *visit, int role)
{
    if (role < 0 || !visit->parameters.values[role])
        return;
    const int slot = visit->sublayer->roles[role];
    const nw_slot *norm = &visit->block->shape->slots[slot];
    const int64_t width = norm->layout.columns;
    if (nw_stays_exact(norm))
        return;
    float *sums = visit->workspace->norm_gradients;
    for (int64_t panel = 1; panel < nw_panel_count(visit->tokens); panel++)
        nw_add_scaled(2 * width, 1, sums + panel * 2 * width, sums);
    deliver(visit, slot, 0, 1, sums);
    if (visit->backward->receive_norm && nw_cluster_rank(visit->workspace->team) == 0)
        visit->backward->receive_norm(visit->backward->context, slot, sums);
    if (norm->bias >= 0 && visit->block->tensors[norm->bias].layout.rows)
        deliver(visit, norm->bias, 0, 1, sums + width);
}

static nw_token_tape tape_of_token(const nw_visit *visit, int64_t token, float *norm_gradient)
{
    return (nw_token_tape){nw_row_at(visit->state, token), nw_row_at(visit->workspace->rooms, token),
                           nw_row_at(visit->state_gradient, token),
                           nw_row_at(visit->workspace->room_gradients, token), norm_gradient};
}

/* From the gradient of the next states to workspace->gradient. */
static void output_backward(const nw_visit *visit, const float *results)
{
    const nw_workspace *workspace = visit->workspace;
    const int64_t width = workspace->config.hidden;
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(&workspace->scratch))
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++) {
        float *rows = nw_scratch_mine(&workspace->scratch),
              *share = nw_norm_gradient_share(workspace, panel, width);
        const int64_t count = nw_panel_tokens(visit->tokens, panel);
        for (int64_t i = 0, token = panel * NW_PANEL; i < count; i++, token++)
            nw_sublayer_output_backward(&visit->parameters, tape_of_token(visit, token, share),
                                        results ? results + token * width : NULL, rows + i * width);
        nw_panel_from_rows(count, width, rows, nw_panel_at(workspace->gradient, panel, 0));
    }
    nw_deliver_norm_gradients(visit, NW_ROLE_POST_NORM);
}

/* From the gradient of the sublayer's input, in workspace->stream, to that of the states. */
static nw_status input_backward(const nw_visit *visit)
{
    const nw_workspace *workspace = visit->workspace;
    const int64_t width = workspace->config.hidden;
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(&workspace->scratch))
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++) {
        float *rows = nw_scratch_mine(&workspace->scratch),
              *share = nw_norm_gradient_share(workspace, panel, width);
        const int64_t count = nw_panel_tokens(visit->tokens, panel);
        nw_panel_to_rows(count, width, nw_panel_at(workspace->stream, panel, 0), rows);
        for (int64_t i = 0; i < count; i++)
            nw_sublayer_input_backward(&visit->parameters, tape_of_token(visit, panel * NW_PANEL + i, share),
                                       rows + i * width, rows + NW_PANEL * width);
    }
    nw_deliver_norm_gradients(visit, NW_ROLE_NORM);
    return nw_cluster_agree(workspace->team,
                            nw_weigh_streams_backward(&visit->parameters, visit->tokens, visit->state,
                                                      workspace->rooms, workspace->room_gradients,
                                                      visit->state_gradient));
}

/* Puts back what a later sublayer has overwritten, or works out what experts that the block does not hold
 * give. */
static nw_status forward_again(nw_visit visit, float *result)
{
    visit.pass = &(nw_pass){.tokens = visit.tokens,
                            .positions = visit.workspace->positions,
                            .from = visit.sublayer->first_site,
                            .to = result ? -1 : visit.sublayer->last_site};
    NW_TRY(nw_read_stream(&visit));
    NW_TRY(visit.sublayer->kind->forward(&visit));
    if (result)
        nw_panels_to_rows(visit.tokens, visit.workspace->config.hidden, visit.workspace->stream, result);
    return NW_OK;
}

int nw_turns_of_experts(const nw_config *config)
{
    return nw_adds_results(config) ? 1 : 2;
}

static nw_status sublayer_backward(const nw_visit *visit, bool is_last, float *result)
{
    const nw_sublayer_kind *kind = visit->sublayer->kind;
    if (kind->joins_streams)
        return kind->backward(visit);
    if (kind == &nw_experts_sublayer && result && visit->backward->fetch_expert)
        NW_TRY(forward_again(*visit, result));
    else if (!is_last && kind->tapes_in_shared)
        NW_TRY(forward_again(*visit, NULL));
    else if (!is_last && visit->workspace->rooms.stride)
        NW_TRY(nw_read_stream(visit));
    output_backward(visit, result);
    NW_TRY(kind->backward(visit));
    return input_backward(visit);
}

nw_status nw_tape_backward(nw_workspace *tape, const nw_block *block, const nw_backward *wanted,
                           float *gradient)
{
    const float *input = tape->input;
    const int64_t width = tape->config.state_width;
    if (!input)
        return nw_fail(NW_FAILED, "a backward pass needs a forward pass of its own");
    tape->input = NULL;
    nw_visit visit = {.workspace = tape,
                      .block = block,
                      .tokens = tape->tokens,
                      .backward = wanted,
                      .state_gradient = {gradient, width}};
    for (int last = block->shape->sublayer_count - 1, at = last; at >= 0; at--) {
        nw_visit_sublayer(&visit, at);
        visit.state = (nw_rows){at > 0 ? tape->middles[at - 1] : (float *)input, width};
        NW_TRY(sublayer_backward(&visit, at == last, tape->results[at]));
    }
    return NW_OK;
}
