#include "model/block.h"

#include "model/sublayers/heads.h"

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

/* `vectors` is [2, width]. */
static nw_norm widen_norm(const nw_config *config, const nw_tensor *weight, const nw_tensor *bias,
                          float *vectors)
{
    int64_t width = weight->layout.columns;
    bool biased = bias && bias->values;
    nw_widen(weight->layout.dtype, weight->values, width, vectors);
    nw_complete_norm_weight(config, width, vectors);
    if (biased)
        nw_widen(bias->layout.dtype, bias->values, width, vectors + width);
    return nw_config_norm(config, width, vectors, biased ? vectors + width : NULL);
}

nw_norm nw_slot_norm(const nw_visit *visit, int slot)
{
    const nw_tensor *tensors = visit->block->tensors;
    int bias = visit->block->shape->slots[slot].bias;
    return widen_norm(&visit->workspace->config, &tensors[slot], bias >= 0 ? &tensors[bias] : NULL,
                      visit->workspace->norm_vectors);
}

nw_status nw_read_stream(const nw_visit *visit)
{
    const nw_workspace *workspace = visit->workspace;
    nw_norm norm = nw_slot_norm(visit, visit->sublayer->norm);
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(&workspace->scratch))
    for (int64_t panel = 0; panel < nw_panel_count(visit->tokens); panel++) {
        float *rows = nw_scratch_mine(&workspace->scratch);
        int64_t count = nw_panel_tokens(visit->tokens, panel);
        for (int64_t i = 0; i < count; i++)
            nw_normalize_row(&norm, nw_row_at(visit->state, panel * NW_PANEL + i), rows + i * norm.width);
        nw_panel_from_rows(count, norm.width, rows, nw_panel_at(workspace->stream, panel, 0));
    }
    return NW_OK;
}

void nw_visit_sublayer(nw_visit *visit, int index)
{
    nw_workspace *workspace = visit->workspace;
    visit->sublayer = &visit->block->shape->sublayers[index];
    visit->buffers = nw_workspace_buffers(workspace, visit->sublayer->kind);
    visit->parameters = nw_widen_parameters(&workspace->config, visit->block, visit->sublayer, workspace->widened);
}

/* Takes a sublayer's result in `stream` through the norm after it, if there is one. `kept` may be NULL, or
 * [tokens, hidden] to receive the result as it was. */
static void norm_result(const nw_visit *visit, float *kept)
{
    const nw_workspace *workspace = visit->workspace;
    if (kept)
        nw_panels_to_rows(visit->tokens, workspace->config.hidden, workspace->stream, kept);
    if (visit->sublayer->post_norm < 0)
        return;
    const nw_norm norm = nw_slot_norm(visit, visit->sublayer->post_norm);
    const nw_panels taped = workspace->results[visit->sublayer - visit->block->shape->sublayers];
    nw_norm_runs(visit, &norm, 1, workspace->stream, workspace->stream, taped);
}

/* Adds `stream`, times the residual multiplier, to the residual stream. The sum goes to the next states, if
 * there are any, and its norm, if there is one, goes back to `stream`. */
static void residual_step(const nw_visit *visit, const nw_norm *norm)
{
    const nw_workspace *workspace = visit->workspace;
    const int64_t tokens = visit->tokens;
    int64_t width = workspace->config.hidden;
    const float multiplier = workspace->config.residual_multiplier;
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(&workspace->scratch))
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++) {
        float *rows = nw_scratch_mine(&workspace->scratch),
              *stream = nw_panel_at(workspace->stream, panel, 0);
        int64_t count = nw_panel_tokens(tokens, panel);
        nw_panel_to_rows(count, width, stream, rows);
        for (int64_t i = 0; i < count; i++) {
            float *row = rows + i * width;
            const int64_t token = panel * NW_PANEL + i;
            for (int64_t j = 0; multiplier != 1 && j < width; j++)
                row[j] *= multiplier;
            nw_add_scaled(width, 1, nw_row_at(visit->state, token), row);
            if (visit->next.data)
                memcpy(nw_row_at(visit->next, token), row, (size_t)width * sizeof *row);
            if (norm)
                nw_normalize_row(norm, row, row);
        }
        if (norm)
            nw_panel_from_rows(count, width, rows, stream);
    }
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
                        .output = output};
    for (int layer = 0; layer < block->shape->sites[site].matrices; layer++) {
        int matrix = block->shape->sites[site].first_matrix + layer;
        linear.layers[layer] =
            (nw_layer){&block->tensors[matrix], &block->tensors[block->shape->slots[matrix].bias]};
    }
    const nw_status status = nw_team_run(visit->workspace->team, &visit->workspace->scratch, linear);
    /* What is activated goes only into the next product, which takes the same tokens. */
    if (finish != NW_LINEAR_STORE && !visit->pass->squares && !visit->pass->activations)
        return nw_cluster_agree(visit->workspace->team, status);
    return nw_team_gather_panels(visit->workspace->team, status, visit->tokens,
                                 outputs_at(block->shape, site, finish == NW_LINEAR_GATE), output);
}

bool nw_reach(const nw_visit *visit, int site, nw_panels input)
{
    const nw_pass *pass = visit->pass;
    const nw_site *reached = &visit->block->shape->sites[site];
    if (pass->squares && site >= pass->squares_from && site <= pass->to)
        nw_panels_sum_squares(pass->tokens, reached->width, input, pass->squares + reached->offset);
    if (site == pass->to && pass->activations)
        nw_panels_to_rows(pass->tokens, reached->width, input, pass->activations);
    return site == pass->to && !pass->output;
}

static nw_status check_tokens(const nw_workspace *workspace, int64_t tokens)
{
    if (tokens < 0 || tokens > workspace->tokens)
        return nw_fail(NW_FAILED, "a pass of %lld tokens does not fit a workspace for %lld",
                       (long long)tokens, (long long)workspace->tokens);
    return NW_OK;
}

/* Gives the next states all that follows the residual stream in the present ones. */
static void carry_over(const nw_visit *visit)
{
    const nw_config *config = &visit->workspace->config;
    const int64_t carried = config->state_width - config->hidden;
    if (carried == 0 || !visit->next.data || visit->next.data == visit->state.data)
        return;
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < visit->tokens; token++)
        memcpy(nw_row_at(visit->next, token) + config->hidden, nw_row_at(visit->state, token) + config->hidden,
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
        NW_TRY(at == first ? nw_read_stream(&visit) : NW_OK);
        NW_TRY(visit.sublayer->kind->forward(&visit));
        if (at == last && !pass->output)
            break;
        norm_result(&visit, at == last ? pass->result : NULL);
        /* The next sublayer's norm is taken while the sum is in the cache. */
        const nw_norm norm = at < last ? nw_slot_norm(&visit, visit.sublayer[1].norm) : (nw_norm){0};
        residual_step(&visit, at < last ? &norm : NULL);
    }
    return NW_OK;
}

nw_status nw_final_norm(const nw_config *config, const nw_tensor *weight, const nw_tensor *bias,
                        int64_t tokens, float *states)
{
    float *vectors = nw_alloc(2 * config->hidden, sizeof *vectors);
    if (!vectors)
        return NW_FAILED;
    nw_norm norm = widen_norm(config, weight, bias, vectors);
    for (int64_t token = 1; config->state_width > norm.width && token < tokens; token++)
        memmove(states + token * norm.width, states + token * config->state_width, (size_t)norm.width * sizeof *states);
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < tokens; token++)
        nw_normalize_row(&norm, states + token * norm.width, states + token * norm.width);
    nw_free(vectors);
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
