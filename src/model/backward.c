/* Every gradient has zeros in its padding, which so adds nothing to any sum. The normed streams are cheap,
 * and are worked out again instead of being kept. */
#include "model/backward.h"

#include "model/workspace.h"

struct nw_tape {
    nw_workspace workspace;
    const float *input; /* NULL unless a forward pass awaits its backward pass */
};

typedef struct {
    nw_workspace *workspace;
    const nw_block *block;
    nw_gradient_sink *sink;
    void *context;
} backward;

nw_status nw_tape_create(const nw_config *config, int64_t tokens, nw_tape **tape)
{
    *tape = nw_alloc(1, sizeof **tape);
    if (!*tape)
        return NW_FAILED;
    nw_status status = nw_workspace_init(&(*tape)->workspace, config, tokens, NW_PRECISION_F32, true);
    if (status != NW_OK) {
        nw_tape_free(*tape);
        *tape = NULL;
    }
    return status;
}

void nw_tape_free(nw_tape *tape)
{
    if (tape)
        nw_pool_free(&tape->workspace.pool);
    nw_free(tape);
}

int64_t nw_tape_bytes(const nw_config *config, int64_t tokens, int threads)
{
    return nw_workspace_size(config, tokens, threads, true);
}

nw_status nw_tape_forward(nw_tape *tape, const nw_block *block, const float *input, float *output)
{
    nw_pass pass = {.tokens = tape->workspace.tokens,
                    .from = NW_SITE_ATTENTION_IN,
                    .to = NW_SITE_MLP_OUT,
                    .input = input};
    pass.output = output;
    nw_status status = nw_block_forward(&tape->workspace, block, &pass);
    tape->input = status == NW_OK ? input : NULL;
    return status;
}

static nw_status layer_gradients(const backward *pass, nw_matrix matrix, nw_panels input, nw_panels gradient)
{
    nw_workspace *workspace = pass->workspace;
    const nw_layout *layout = &pass->block->tensors[matrix].layout;
    int64_t step = nw_sink_rows(layout->columns);
    for (int64_t first = 0; first < layout->rows; first += step) {
        int64_t count = nw_min(step, layout->rows - first);
        NW_TRY(nw_panels_outer_product(workspace->tokens, count, nw_panels_from(gradient, first),
                                       layout->columns, input, workspace->sink_rows));
        pass->sink(pass->context, (int)matrix, first, count, workspace->sink_rows);
    }
    if (pass->block->tensors[NW_BIAS + matrix].values) {
        nw_panels_sum(workspace->tokens, layout->rows, gradient, workspace->sink_rows);
        pass->sink(pass->context, NW_BIAS + (int)matrix, 0, 1, workspace->sink_rows);
    }
    return NW_OK;
}

/* Goes back through the layers that read a site. `input_gradient` may be `input`. */
static nw_status site_backward(const backward *pass, nw_site site, nw_panels input, nw_panels gradient,
                               nw_panels input_gradient)
{
    nw_workspace *workspace = pass->workspace;
    nw_site_layers layers = nw_layers_at(&workspace->config, site);
    nw_panels gradients[NW_MAX_LAYERS];
    for (int i = 0; i < layers.count; i++) {
        gradients[i] = gradient;
        NW_TRY(layer_gradients(pass, layers.matrices[i], input, gradient));
        gradient = nw_panels_from(gradient, pass->block->tensors[layers.matrices[i]].layout.rows);
    }
    for (int i = 0; i < layers.count; i++) {
        nw_linear linear = {.tokens = workspace->tokens,
                            .input = gradients[i],
                            .layers = {{.weights = &pass->block->tensors[layers.matrices[i]]}},
                            .transposed = true,
                            .finish = i == 0 ? NW_LINEAR_STORE : NW_LINEAR_ADD,
                            .output = input_gradient};
        NW_TRY(nw_linear_run(&linear, &workspace->scratch));
    }
    return NW_OK;
}

/* A panel's zeroed share of the gradients of a norm's weight and bias. */
static float *norm_share(const nw_workspace *workspace, int64_t panel, int64_t width)
{
    return memset(workspace->norm_gradients + panel * 2 * width, 0, (size_t)width * 2 * sizeof(float));
}

static void deliver_norm_gradients(const backward *pass, int slot, const nw_norm *norm)
{
    float *sums = pass->workspace->norm_gradients;
    for (int64_t panel = 1; panel < nw_panel_count(pass->workspace->tokens); panel++)
        nw_add_scaled(2 * norm->width, 1, sums + panel * 2 * norm->width, sums);
    pass->sink(pass->context, slot, 0, 1, sums);
    if (norm->bias)
        pass->sink(pass->context, slot + 1, 0, 1, sums + norm->width);
}

/* `stream` holds the gradient of the norm's result. That of its `input` is added to `gradient`, unless the
 * input is the block's own. */
static void norm_backward(const backward *pass, int slot, const float *input)
{
    nw_workspace *workspace = pass->workspace;
    nw_norm norm = nw_workspace_norm(workspace, pass->block, slot);
    int64_t width = norm.width;
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(&workspace->scratch))
    for (int64_t panel = 0; panel < nw_panel_count(workspace->tokens); panel++) {
        float *rows = nw_scratch_mine(&workspace->scratch),
              *stream = nw_panel_at(workspace->stream, panel, 0);
        float *share = norm_share(workspace, panel, width);
        int64_t count = nw_panel_tokens(workspace->tokens, panel);
        nw_panel_to_rows(count, width, stream, rows);
        for (int64_t i = 0; i < count; i++)
            nw_normalize_row_backward(&norm, input + (panel * NW_PANEL + i) * width, rows + i * width,
                                      rows + i * width, share, share + width);
        if (slot == NW_ATTENTION_NORM)
            continue;
        nw_panel_from_rows(count, width, rows, stream);
        nw_add_scaled(width * NW_PANEL, 1, stream, nw_panel_at(workspace->gradient, panel, 0));
    }
    deliver_norm_gradients(pass, slot, &norm);
}

/* In place, on the heads from `first` to `end` of qkv_gradient. */
static void head_norm_backward(const backward *pass, int slot, int64_t first, int64_t end)
{
    nw_workspace *workspace = pass->workspace;
    nw_norm norm = nw_workspace_norm(workspace, pass->block, slot);
    int64_t width = norm.width;
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(&workspace->scratch))
    for (int64_t panel = 0; panel < nw_panel_count(workspace->tokens); panel++) {
        float *inputs = nw_scratch_mine(&workspace->scratch), *rows = inputs + width * NW_PANEL;
        float *share = norm_share(workspace, panel, width);
        int64_t count = nw_panel_tokens(workspace->tokens, panel);
        for (int64_t head = first; head < end; head++) {
            float *gradient = nw_panel_at(workspace->qkv_gradient, panel, head * width);
            nw_panel_to_rows(count, width, nw_panel_at(workspace->raw_heads, panel, head * width), inputs);
            nw_panel_to_rows(count, width, gradient, rows);
            for (int64_t at = 0; at < count * width; at += width)
                nw_normalize_row_backward(&norm, inputs + at, rows + at, rows + at, share, share + width);
            nw_panel_from_rows(count, width, rows, gradient);
        }
    }
    deliver_norm_gradients(pass, slot, &norm);
}

/* `activated` holds its own gradient. `mlp_inputs` is replaced by its own. */
static void activation_backward(const nw_workspace *workspace)
{
    const nw_config *config = &workspace->config;
#pragma omp parallel for schedule(static)
    for (int64_t panel = 0; panel < nw_panel_count(workspace->tokens); panel++)
        for (int64_t feature = 0; feature < config->intermediate; feature++) {
            float *gradient = nw_panel_at(workspace->activated, panel, feature);
            float *input = nw_panel_at(workspace->mlp_inputs, panel, feature), activated_gradient[NW_PANEL];
            if (config->gated) {
                float *factor = input + config->intermediate * NW_PANEL;
                for (int lane = 0; lane < NW_PANEL; lane++)
                    activated_gradient[lane] = gradient[lane] * factor[lane];
                nw_activate(config->activation, NW_PANEL, input, gradient, factor);
            }
            nw_activation_slope(config->activation, NW_PANEL, input,
                                config->gated ? activated_gradient : gradient, input);
        }
}

static nw_status mlp_backward(const backward *pass)
{
    nw_workspace *workspace = pass->workspace;
    NW_TRY(site_backward(pass, NW_SITE_MLP_OUT, workspace->activated, workspace->gradient,
                         workspace->activated));
    activation_backward(workspace);
    nw_norm_step(workspace, pass->block, NW_MLP_NORM, workspace->tokens, workspace->middle);
    NW_TRY(site_backward(pass, NW_SITE_MLP_IN, workspace->stream, workspace->mlp_inputs, workspace->stream));
    norm_backward(pass, NW_MLP_NORM, workspace->middle);
    return NW_OK;
}

static nw_status attention_backward(const backward *pass, const float *input)
{
    nw_workspace *workspace = pass->workspace;
    const nw_config *config = &workspace->config;
    NW_TRY(site_backward(pass, NW_SITE_ATTENTION_OUT, workspace->attended, workspace->gradient,
                         workspace->attended_gradient));
    nw_attention attention = nw_workspace_attention(workspace, pass->block, workspace->tokens);
    NW_TRY(nw_attention_backward(&attention, workspace->attended_gradient, workspace->qkv_gradient,
                                 &workspace->scratch));
    if (!config->learned_positions)
        nw_rotation_step(workspace, workspace->tokens, -1, workspace->qkv_gradient);
    if (config->head_norms) {
        head_norm_backward(pass, NW_Q_NORM, 0, config->heads);
        head_norm_backward(pass, NW_K_NORM, config->heads, config->heads + config->kv_heads);
    }
    nw_norm_step(workspace, pass->block, NW_ATTENTION_NORM, workspace->tokens, input);
    NW_TRY(site_backward(pass, NW_SITE_ATTENTION_IN, workspace->stream, workspace->qkv_gradient,
                         workspace->stream));
    norm_backward(pass, NW_ATTENTION_NORM, input);
    return NW_OK;
}

nw_status nw_tape_backward(nw_tape *tape, const nw_block *block, const float *output_gradient,
                           nw_gradient_sink *sink, void *context)
{
    const float *input = tape->input;
    if (!input)
        return nw_fail(NW_FAILED, "a backward pass needs a forward pass of its own");
    tape->input = NULL;
    nw_workspace *workspace = &tape->workspace;
    backward pass = {workspace, block, sink, context};
    nw_panels_from_rows(workspace->tokens, workspace->config.hidden, output_gradient, workspace->gradient);
    NW_TRY(mlp_backward(&pass));
    return attention_backward(&pass, input);
}
