#include "model/block.h"

#include "model/residual/residual.h"
#include "model/sublayers/sublayer.h"

nw_status nw_block_create(const nw_block_shape *shape, nw_block *block)
{
    nw_tensor *tensors = nw_alloc(shape->slot_count, sizeof *tensors);
    *block = tensors ? (nw_block){shape, tensors, shape->slot_count} : (nw_block){0};
    return tensors ? NW_OK : NW_FAILED;
}

void nw_block_free(nw_block *block)
{
    for (int slot = 0; slot < block->owned; slot++)
        nw_tensor_free(&block->tensors[slot]);
    nw_free(block->tensors);
    *block = (nw_block){0};
}

nw_status nw_read_stream(const nw_visit *visit)
{
    const nw_workspace *workspace = visit->workspace;
    const int64_t width = workspace->config.hidden;
    if (visit->sublayer->kind->joins_streams)
        return NW_OK;
    if (workspace->rooms.stride)
        NW_TRY(nw_cluster_agree(workspace->team, nw_weigh_streams(&visit->parameters, visit->tokens,
                                                                  visit->state, workspace->rooms)));
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(&workspace->scratch))
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++) {
        float *rows = nw_scratch_mine(&workspace->scratch);
        const int64_t count = nw_panel_tokens(visit->tokens, panel);
        for (int64_t i = 0, token = panel * NW_PANEL; i < count; i++, token++)
            nw_sublayer_input(&visit->parameters, nw_row_at(visit->state, token),
                              nw_row_at(workspace->rooms, token), rows + i * width);
        nw_panel_from_rows(count, width, rows, nw_panel_at(workspace->stream, panel, 0));
    }
    return NW_OK;
}

void nw_visit_sublayer(nw_visit *visit, int index)
{
    nw_workspace *workspace = visit->workspace;
    visit->sublayer = &visit->block->shape->sublayers[index];
    visit->buffers = nw_workspace_buffers(workspace, visit->sublayer->kind);
    visit->parameters =
        nw_widen_parameters(&workspace->config, visit->block, visit->sublayer, workspace->widened);
}

/* Joins the result in workspace->stream to the residual streams of the next states. */
static void write_streams(const nw_visit *visit)
{
    const nw_workspace *workspace = visit->workspace;
    const int64_t width = workspace->config.hidden;
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(&workspace->scratch))
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++) {
        float *rows = nw_scratch_mine(&workspace->scratch);
        const int64_t count = nw_panel_tokens(visit->tokens, panel);
        nw_panel_to_rows(count, width, nw_panel_at(workspace->stream, panel, 0), rows);
        for (int64_t i = 0, token = panel * NW_PANEL; i < count; i++, token++)
            nw_sublayer_output(&visit->parameters, nw_row_at(visit->state, token),
                               nw_row_at(workspace->rooms, token), rows + i * width,
                               nw_row_at(visit->next, token));
    }
}

/* Leaves the streams as they are, for nw_finish_experts. */
static void await_experts(const nw_visit *visit)
{
    const nw_config *config = &visit->workspace->config;
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < visit->tokens; token++) {
        float *next = nw_row_at(visit->next, token);
        memmove(next, nw_row_at(visit->state, token), (size_t)nw_residual_width(config) * sizeof *next);
        next[config->places.pending] = 1;
    }
}

nw_status nw_exact_linear(const nw_visit *visit, const nw_tensor *weights, bool transposed, nw_panels input,
                          nw_panels output)
{
    const nw_linear linear = {.tokens = visit->tokens,
                              .input = input,
                              .layers = {{.weights = weights}},
                              .transposed = transposed,
                              .precision = NW_PRECISION_F32,
                              .finish = transposed ? NW_LINEAR_ADD : NW_LINEAR_STORE,
                              .output = output};
    return nw_cluster_agree(visit->workspace->team, nw_linear_run(&linear, &visit->workspace->scratch));
}

static int64_t outputs_at(const nw_block_shape *shape, int site, bool gated)
{
    int64_t outputs = 0;
    for (int layer = 0; layer < (gated ? 1 : shape->sites[site].matrices); layer++)
        outputs += shape->slots[shape->sites[site].first_matrix + layer].layout.rows;
    return outputs;
}

nw_status nw_site_forward(const nw_visit *visit, int site, nw_panels input, nw_linear_finish finish,
                          nw_panels output)
{
    const nw_block *block = visit->block;
    nw_linear linear = {.tokens = visit->tokens,
                        .input = input,
                        .precision = visit->workspace->precision,
                        .finish = finish,
                        .activation = visit->workspace->config.activation,
                        .output = output,
                        .exact = visit->pass->exact};
    for (int layer = 0; layer < block->shape->sites[site].matrices; layer++) {
        int matrix = block->shape->sites[site].first_matrix + layer;
        linear.layers[layer] =
            (nw_layer){&block->tensors[matrix], &block->tensors[block->shape->slots[matrix].bias]};
    }
    const nw_status status = nw_team_run(visit->workspace->team, &visit->workspace->scratch, linear);
    if (block->shape->sites[site].feeds_heads) {
        const int64_t heads = visit->workspace->config.heads;
        return nw_team_deal_features(visit->workspace->team, status, visit->tokens, heads,
                                     outputs_at(block->shape, site, false) / heads, output);
    }
    /* What is activated goes only into the next product, which takes the same tokens. */
    if (finish != NW_LINEAR_STORE && !visit->pass->squares && !visit->pass->activations &&
        !visit->pass->reached)
        return nw_cluster_agree(visit->workspace->team, status);
    return nw_team_gather_panels(visit->workspace->team, status, visit->tokens,
                                 outputs_at(block->shape, site, finish == NW_LINEAR_GATE), output);
}

bool nw_can_resume_at(const nw_config *config, const nw_block_shape *shape, int site)
{
    const nw_sublayer *sublayer = nw_sublayer_of(shape, site);
    /* One that mixes tokens may leave keys or choices in the states, for later blocks. */
    return sublayer->kind->ends_in_product && site == sublayer->last_site &&
           (!sublayer->mixes_tokens || config->state_width == nw_residual_width(config));
}

static nw_panels kept_panels(const nw_visit *visit)
{
    return (nw_panels){visit->pass->kept, visit->block->shape->sites[visit->pass->to].width * NW_PANEL};
}

static void keep_input(const nw_visit *visit, nw_panels input)
{
    const nw_panels kept = kept_panels(visit);
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++)
        memcpy(nw_panel_at(kept, panel, 0), nw_panel_at(input, panel, 0),
               (size_t)kept.stride * sizeof(float));
}

static nw_status run_sublayer(const nw_visit *visit)
{
    const nw_pass *pass = visit->pass;
    const bool resumes = pass->kept && pass->output && visit->sublayer->last_site == pass->to;
    if (!resumes || visit->workspace->rooms.stride)
        NW_TRY(nw_read_stream(visit));
    return resumes ? nw_site_forward(visit, pass->to, kept_panels(visit), NW_LINEAR_STORE,
                                     visit->workspace->stream)
                   : visit->sublayer->kind->forward(visit);
}

bool nw_reach(const nw_visit *visit, int site, nw_panels input)
{
    const nw_pass *pass = visit->pass;
    const nw_site *reached = &visit->block->shape->sites[site];
    if (pass->squares && site >= pass->squares_from && site <= pass->to)
        nw_panels_sum_squares(pass->tokens, reached->width, input, pass->squares + reached->offset);
    if (pass->peaks && site >= pass->squares_from && site <= pass->to)
        pass->peaks[site] = nw_panels_peak(pass->tokens, reached->width, input);
    if (site == pass->to && pass->activations)
        nw_panels_to_rows(pass->tokens, reached->width, input, pass->activations);
    if (site == pass->to && pass->reached)
        *pass->reached = input;
    if (site == pass->to && pass->kept && !pass->output)
        keep_input(visit, input);
    return site == pass->to && !pass->output;
}

static nw_status check_tokens(const nw_workspace *workspace, int64_t tokens)
{
    if (tokens < 0 || tokens > workspace->tokens)
        return nw_fail(NW_FAILED, "a pass of %lld tokens does not fit a workspace for %lld",
                       (long long)tokens, (long long)workspace->tokens);
    return NW_OK;
}

/* Gives the next states all that follows the residual streams in the present ones. */
static void carry_over(const nw_visit *visit)
{
    const nw_config *config = &visit->workspace->config;
    const int64_t first = nw_residual_width(config), carried = config->state_width - first;
    if (carried == 0 || !visit->next.data || visit->next.data == visit->state.data)
        return;
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < visit->tokens; token++)
        memcpy(nw_row_at(visit->next, token) + first, nw_row_at(visit->state, token) + first,
               (size_t)carried * sizeof(float));
}

nw_status nw_block_forward(nw_workspace *workspace, const nw_block *block, const nw_pass *pass)
{
    NW_TRY(check_tokens(workspace, pass->tokens));
    const int first = block->shape->sites[pass->from].sublayer, last = block->shape->sites[pass->to].sublayer;
    const int64_t width = workspace->config.state_width;
    nw_visit visit = {.workspace = workspace,
                      .block = block,
                      .tokens = pass->tokens,
                      .pass = pass,
                      .next = {(float *)pass->input, width}};
    for (int at = first; at <= last; at++) {
        nw_visit_sublayer(&visit, at);
        visit.state = visit.next;
        visit.next.data = at == last         ? pass->output
                          : workspace->taped ? workspace->middles[at]
                          : pass->output     ? pass->output
                                             : workspace->middles[0];
        carry_over(&visit);
        NW_TRY(run_sublayer(&visit));
        if (at == last && !pass->output)
            break;
        float *result = workspace->taped ? workspace->results[at] : at == last ? pass->result : NULL;
        if (result)
            nw_panels_to_rows(pass->tokens, workspace->config.hidden, workspace->stream, result);
        if (visit.sublayer->kind == &nw_experts_sublayer && workspace->config.places.pending &&
            !nw_holds_experts(block))
            await_experts(&visit);
        else if (!visit.sublayer->kind->joins_streams)
            write_streams(&visit);
    }
    return NW_OK;
}

nw_status nw_project(nw_workspace *workspace, const nw_tensor *weights, int64_t tokens, const float *x,
                     float *y)
{
    NW_TRY(check_tokens(workspace, tokens));
    if (weights->layout.columns > workspace->config.hidden)
        return nw_fail(NW_FAILED, "the output head is wider than the model");
    nw_panels_from_rows(tokens, weights->layout.columns, x, workspace->stream);
    nw_linear linear = {.tokens = tokens,
                        .input = workspace->stream,
                        .layers = {{.weights = weights}},
                        .precision = workspace->precision,
                        .finish = NW_LINEAR_ROWS};
    linear.rows = y;
    NW_TRY(nw_linear_run(&linear, &workspace->scratch));
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < tokens; token++)
        nw_finish_logits(&workspace->config, weights->layout.rows, y + token * weights->layout.rows);
    return NW_OK;
}
