#include "model/block.h"

#include "model/workspace.h"

void nw_block_free(nw_block *block)
{
    for (int slot = 0; slot < NW_SLOTS; slot++)
        nw_tensor_free(&block->tensors[slot]);
}

nw_site_layers nw_layers_at(const nw_config *config, nw_site site)
{
    nw_site_layers layers = {0};
    for (nw_matrix matrix = NW_Q; matrix < NW_MATRICES; matrix++)
        if (nw_matrix_site(matrix) == site && nw_slot_layout(config, (int)matrix).rows > 0)
            layers.matrices[layers.count++] = matrix;
    return layers;
}

/* `vectors` is [2, width]. */
static nw_norm widen_norm(const nw_config *config, const nw_tensor *weight, const nw_tensor *bias,
                          float *vectors)
{
    int64_t width = weight->layout.columns;
    bool biased = bias && bias->values;
    nw_widen(weight->layout.dtype, weight->values, width, vectors);
    if (biased)
        nw_widen(bias->layout.dtype, bias->values, width, vectors + width);
    return nw_config_norm(config, width, vectors, biased ? vectors + width : NULL);
}

nw_norm nw_workspace_norm(nw_workspace *workspace, const nw_block *block, int slot)
{
    const nw_tensor *bias =
        slot == NW_ATTENTION_NORM || slot == NW_MLP_NORM ? &block->tensors[slot + 1] : NULL;
    return widen_norm(&workspace->config, &block->tensors[slot], bias, workspace->norm_vectors);
}

void nw_norm_step(nw_workspace *workspace, const nw_block *block, int slot, int64_t tokens,
                  const float *input)
{
    nw_norm norm = nw_workspace_norm(workspace, block, slot);
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(&workspace->scratch))
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++) {
        float *rows = nw_scratch_mine(&workspace->scratch);
        int64_t count = nw_panel_tokens(tokens, panel);
        for (int64_t i = 0; i < count; i++)
            nw_normalize_row(&norm, input + (panel * NW_PANEL + i) * norm.width, rows + i * norm.width);
        nw_panel_from_rows(count, norm.width, rows, nw_panel_at(workspace->stream, panel, 0));
    }
}

/* Adds `stream` to `input`. The sum goes to `sum`, which may be NULL or `input`, and its norm, if there is
 * one, goes back to `stream`. */
static void residual_step(nw_workspace *workspace, int64_t tokens, const float *input, float *sum,
                          const nw_norm *norm)
{
    int64_t width = workspace->config.hidden;
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(&workspace->scratch))
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++) {
        float *rows = nw_scratch_mine(&workspace->scratch),
              *stream = nw_panel_at(workspace->stream, panel, 0);
        int64_t count = nw_panel_tokens(tokens, panel);
        nw_panel_to_rows(count, width, stream, rows);
        for (int64_t i = 0; i < count; i++) {
            float *row = rows + i * width;
            int64_t at = (panel * NW_PANEL + i) * width;
            nw_add_scaled(width, 1, input + at, row);
            if (sum)
                memcpy(sum + at, row, (size_t)width * sizeof *row);
            if (norm)
                nw_normalize_row(norm, row, row);
        }
        if (norm)
            nw_panel_from_rows(count, width, rows, stream);
    }
}

/* Norms the heads from `first` to `end` of `qkv`. */
static void head_norm_step(nw_workspace *workspace, nw_norm norm, int64_t tokens, int64_t first, int64_t end)
{
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(&workspace->scratch))
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++)
        for (int64_t feature = first * norm.width; feature < end * norm.width; feature += norm.width) {
            float *rows = nw_scratch_mine(&workspace->scratch),
                  *head = nw_panel_at(workspace->qkv, panel, feature);
            int64_t count = nw_panel_tokens(tokens, panel);
            if (workspace->raw_heads.data)
                memcpy(nw_panel_at(workspace->raw_heads, panel, feature), head,
                       (size_t)norm.width * NW_PANEL * sizeof *head);
            nw_panel_to_rows(count, norm.width, head, rows);
            for (int64_t i = 0; i < count; i++)
                nw_normalize_row(&norm, rows + i * norm.width, rows + i * norm.width);
            nw_panel_from_rows(count, norm.width, rows, head);
        }
}

static int32_t position_of(const nw_pass *pass, int64_t token)
{
    return pass->positions ? pass->positions[token] : (int32_t)token;
}

/* Windows mostly have the positions of the one before, so only those that changed are worked out. */
static void update_rotations(nw_workspace *workspace, const nw_pass *pass)
{
#pragma omp parallel for schedule(static, NW_PANEL)
    for (int64_t token = 0; token < pass->tokens; token++) {
        int32_t position = position_of(pass, token);
        if (workspace->rotated_to[token] == position + 1)
            continue;
        workspace->rotated_to[token] = position + 1;
        float rotation[NW_MAX_HEAD_DIM];
        nw_rope_rotation(&workspace->config, position, rotation);
        for (int64_t i = 0; i < workspace->config.head_dim; i++)
            nw_panel_at(workspace->rotations, token / NW_PANEL, i)[token % NW_PANEL] = rotation[i];
    }
}

void nw_rotation_step(const nw_workspace *workspace, int64_t tokens, float direction, nw_panels qkv)
{
    const nw_config *config = &workspace->config;
    /* A head's two halves are contiguous in a panel too, so a panel rotates like one long head. */
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++)
        for (int64_t head = 0; head < config->heads + config->kv_heads; head++)
            nw_rotate(config->head_dim * NW_PANEL, nw_panel_at(workspace->rotations, panel, 0), direction,
                      nw_panel_at(qkv, panel, head * config->head_dim));
}

static void find_earliest_keys(nw_workspace *workspace, const nw_block *block, const nw_pass *pass)
{
    int64_t window = nw_attention_window(&workspace->config, block->index), start = 0;
    for (int64_t token = 0; token < nw_round_up(pass->tokens, NW_PANEL); token++) {
        if (token < pass->tokens && position_of(pass, token) == 0)
            start = token;
        workspace->earliest[token] = (int32_t)nw_max(start, token - window + 1);
    }
}

nw_attention nw_workspace_attention(const nw_workspace *workspace, const nw_block *block, int64_t tokens)
{
    const nw_config *config = &workspace->config;
    return (nw_attention){.tokens = tokens,
                          .heads = config->heads,
                          .kv_heads = config->kv_heads,
                          .head_dim = config->head_dim,
                          .scale = nw_attention_scale(config, block->index),
                          .earliest = workspace->earliest,
                          .qkv = workspace->qkv,
                          .output = workspace->attended,
                          .softmaxes = workspace->softmaxes};
}

static nw_panels site_panels(const nw_workspace *workspace, nw_site site)
{
    if (site == NW_SITE_ATTENTION_OUT)
        return workspace->attended;
    return site == NW_SITE_MLP_OUT ? workspace->activated : workspace->stream;
}

/* Runs the layers that read a site. */
static nw_status linear_step(nw_workspace *workspace, const nw_block *block, int64_t tokens, nw_site site,
                             nw_linear_finish finish, nw_panels output)
{
    nw_linear linear = {.tokens = tokens,
                        .input = site_panels(workspace, site),
                        .precision = workspace->precision,
                        .finish = finish,
                        .activation = workspace->config.activation,
                        .output = output};
    nw_site_layers layers = nw_layers_at(&workspace->config, site);
    for (int i = 0; i < layers.count; i++)
        linear.layers[i] =
            (nw_layer){&block->tensors[layers.matrices[i]], &block->tensors[NW_BIAS + layers.matrices[i]]};
    return nw_linear_run(&linear, &workspace->scratch);
}

static nw_status attention_step(nw_workspace *workspace, const nw_block *block, const nw_pass *pass)
{
    const nw_config *config = &workspace->config;
    NW_TRY(
        linear_step(workspace, block, pass->tokens, NW_SITE_ATTENTION_IN, NW_LINEAR_STORE, workspace->qkv));
    if (config->head_norms) {
        head_norm_step(workspace, nw_workspace_norm(workspace, block, NW_Q_NORM), pass->tokens, 0,
                       config->heads);
        head_norm_step(workspace, nw_workspace_norm(workspace, block, NW_K_NORM), pass->tokens, config->heads,
                       config->heads + config->kv_heads);
    }
    if (!config->learned_positions) {
        update_rotations(workspace, pass);
        nw_rotation_step(workspace, pass->tokens, 1, workspace->qkv);
    }
    find_earliest_keys(workspace, block, pass);
    nw_attention attention = nw_workspace_attention(workspace, block, pass->tokens);
    return nw_attention_forward(&attention, &workspace->scratch);
}

static nw_status activation_step(nw_workspace *workspace, const nw_block *block, int64_t tokens)
{
    const nw_config *config = &workspace->config;
    nw_panels kept = workspace->mlp_inputs;
    if (!kept.data)
        return linear_step(workspace, block, tokens, NW_SITE_MLP_IN,
                           config->gated ? NW_LINEAR_GATE : NW_LINEAR_ACTIVATE, workspace->activated);
    NW_TRY(linear_step(workspace, block, tokens, NW_SITE_MLP_IN, NW_LINEAR_STORE, kept));
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++)
        nw_activate(config->activation, config->intermediate * NW_PANEL, nw_panel_at(kept, panel, 0),
                    config->gated ? nw_panel_at(kept, panel, config->intermediate) : NULL,
                    nw_panel_at(workspace->activated, panel, 0));
    return NW_OK;
}

/* Hands the caller what it wants of a site. True if the pass ends here. */
static bool reach(const nw_workspace *workspace, const nw_pass *pass, nw_site site)
{
    int64_t width = nw_site_width(&workspace->config, site);
    if (pass->squares[site] && site <= pass->to)
        nw_panels_sum_squares(pass->tokens, width, site_panels(workspace, site), pass->squares[site]);
    if (site == pass->to && pass->activations)
        nw_panels_to_rows(pass->tokens, width, site_panels(workspace, site), pass->activations);
    return site == pass->to && !pass->output;
}

/* Goes on from the normed stream. `middle` is the stream before that norm. */
static nw_status mlp_half(nw_workspace *workspace, const nw_block *block, const nw_pass *pass,
                          const float *middle)
{
    if (reach(workspace, pass, NW_SITE_MLP_IN))
        return NW_OK;
    NW_TRY(activation_step(workspace, block, pass->tokens));
    if (reach(workspace, pass, NW_SITE_MLP_OUT))
        return NW_OK;
    NW_TRY(linear_step(workspace, block, pass->tokens, NW_SITE_MLP_OUT, NW_LINEAR_STORE, workspace->stream));
    residual_step(workspace, pass->tokens, middle, pass->output, NULL);
    return NW_OK;
}

static nw_status check_tokens(const nw_workspace *workspace, int64_t tokens)
{
    if (tokens < 0 || tokens > workspace->tokens)
        return nw_fail(NW_FAILED, "a pass of %lld tokens does not fit a workspace for %lld",
                       (long long)tokens, (long long)workspace->tokens);
    return NW_OK;
}

nw_status nw_block_forward(nw_workspace *workspace, const nw_block *block, const nw_pass *pass)
{
    int64_t tokens = pass->tokens;
    NW_TRY(check_tokens(workspace, tokens));
    if (pass->from == NW_SITE_MLP_IN) {
        nw_norm_step(workspace, block, NW_MLP_NORM, tokens, pass->input);
        return mlp_half(workspace, block, pass, pass->input);
    }
    nw_norm_step(workspace, block, NW_ATTENTION_NORM, tokens, pass->input);
    if (reach(workspace, pass, NW_SITE_ATTENTION_IN))
        return NW_OK;
    NW_TRY(attention_step(workspace, block, pass));
    if (reach(workspace, pass, NW_SITE_ATTENTION_OUT))
        return NW_OK;
    NW_TRY(linear_step(workspace, block, tokens, NW_SITE_ATTENTION_OUT, NW_LINEAR_STORE, workspace->stream));
    if (pass->to < NW_SITE_MLP_IN) {
        residual_step(workspace, tokens, pass->input, pass->output, NULL);
        return NW_OK;
    }
    float *middle = workspace->middle ? workspace->middle : pass->output;
    nw_norm norm = nw_workspace_norm(workspace, block, NW_MLP_NORM);
    residual_step(workspace, tokens, pass->input, middle, &norm);
    return mlp_half(workspace, block, pass, middle);
}

nw_status nw_final_norm(const nw_config *config, const nw_tensor *weight, const nw_tensor *bias,
                        int64_t tokens, float *states)
{
    float *vectors = nw_alloc(2 * config->hidden, sizeof *vectors);
    if (!vectors)
        return NW_FAILED;
    nw_norm norm = widen_norm(config, weight, bias, vectors);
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
    return nw_linear_run(&linear, &workspace->scratch);
}
