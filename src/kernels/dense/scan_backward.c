/* This goes token by token, which costs little beside the backward products of a block. A head's state is
 * kept at the start of each panel, and the states within a panel are worked out again from there. */
#include "base/stop.h"
#include "kernels/dense/rows.h"
#include "kernels/dense/scan.h"

/* One thread's. A row is one token's features. */
typedef struct {
    float *starts, *states; /* [panels + 1] and [NW_PANEL + 1] states */
    float *state_gradient;
    float *queries, *keys, *values, *errors, *outputs; /* [NW_PANEL] rows */
    float *query_gradients, *key_gradients;            /* [panels * NW_PANEL] rows */
} room;

static room room_in(const nw_scan_shape *shape, int64_t tokens, float *scratch, int64_t *floats)
{
    const int64_t state = shape->key_dim * shape->value_dim, panels = nw_panel_count(tokens),
                  keys = NW_PANEL * shape->key_dim, values = NW_PANEL * shape->value_dim;
    room made = {0};
    float **arrays[] = {
        &made.starts, &made.states, &made.state_gradient, &made.queries,         &made.keys,
        &made.values, &made.errors, &made.outputs,        &made.query_gradients, &made.key_gradients};
    const int64_t sizes[] = {
        (panels + 1) * state, (NW_PANEL + 1) * state, state, keys, keys, values, values, values,
        panels * keys,        panels * keys};
    *floats = 0;
    for (size_t i = 0; i < NW_COUNT(arrays); i++) {
        *arrays[i] = scratch ? scratch + *floats : NULL;
        *floats += nw_round_up(sizes[i], NW_PANEL);
    }
    return made;
}

int64_t nw_scan_backward_scratch_floats(const nw_scan_shape *shape, int64_t tokens)
{
    int64_t floats = 0;
    (void)room_in(shape, tokens, NULL, &floats);
    return floats;
}

static nw_scan_token token_of(const nw_scan *scan, const room *work, int64_t head, int64_t panel,
                              int64_t lane)
{
    return (nw_scan_token){
        work->queries + lane * scan->shape.key_dim, work->keys + lane * scan->shape.key_dim,
        work->values + lane * scan->shape.value_dim, nw_panel_at(scan->inputs.decays, panel, head)[lane],
        nw_panel_at(scan->inputs.strengths, panel, head)[lane]};
}

/* Sets the panel's rows, its states and its errors, and the start of the next panel. */
static void run_panel(const nw_scan *scan, const room *work, int64_t head, int64_t panel)
{
    const nw_scan_shape *shape = &scan->shape;
    const int64_t count = nw_panel_tokens(scan->tokens, panel),
                  key_head = head / (shape->heads / shape->key_heads),
                  size = shape->key_dim * shape->value_dim;
    const size_t bytes = (size_t)size * sizeof(float);
    nw_panel_to_rows(count, shape->key_dim, nw_panel_at(nw_head_of(scan->inputs.queries, key_head), panel, 0),
                     work->queries);
    nw_panel_to_rows(count, shape->key_dim, nw_panel_at(nw_head_of(scan->inputs.keys, key_head), panel, 0),
                     work->keys);
    nw_panel_to_rows(count, shape->value_dim, nw_panel_at(nw_head_of(scan->inputs.values, head), panel, 0),
                     work->values);
    float *state = memcpy(work->states, work->starts + panel * size, bytes);
    for (int64_t lane = 0; lane < count; lane++) {
        state = memcpy(state + size, state, bytes);
        nw_scan_step(shape, token_of(scan, work, head, panel, lane), state,
                     work->errors + lane * shape->value_dim, work->outputs);
    }
    memcpy(work->starts + (panel + 1) * size, state, bytes);
}

typedef struct {
    float *query, *key, *value, *decay, *strength;
} token_gradients;

/* `before` is the state before the token, and the state after it follows. The value's gradient may replace
 * the value. */
static void step_back(const nw_scan_shape *shape, nw_scan_token token, const float *before,
                      const float *error, const float *output_gradient, float *state_gradient,
                      token_gradients out)
{
    const int64_t width = shape->value_dim;
    const float *after = before + shape->key_dim * width;
    memset(out.value, 0, (size_t)width * sizeof *out.value);
    for (int64_t row = 0; row < shape->key_dim; row++) {
        float *gradient = state_gradient + row * width;
        nw_add_scaled(width, token.query[row], output_gradient, gradient);
        out.query[row] = nw_dot(width, after + row * width, output_gradient);
        out.key[row] = token.strength * nw_dot(width, gradient, error);
        nw_add_scaled(width, token.key[row], gradient, out.value);
    }
    *out.strength = nw_dot(width, out.value, error);
    for (int64_t j = 0; j < width; j++)
        out.value[j] *= token.strength;
    for (int64_t row = 0; shape->corrects && row < shape->key_dim; row++) {
        out.key[row] -= token.decay * nw_dot(width, before + row * width, out.value);
        nw_add_scaled(width, -token.key[row], out.value, state_gradient + row * width);
    }
#pragma omp simd
    for (int64_t at = 0; at < shape->key_dim * width; at++)
        state_gradient[at] *= token.decay;
    *out.decay = nw_dot(shape->key_dim * width, state_gradient, before);
}

static void head_backward(const nw_scan *scan, const room *work, int64_t head, nw_panels output_gradient,
                          const nw_scan_inputs *gradients)
{
    const nw_scan_shape *shape = &scan->shape;
    const int64_t size = shape->key_dim * shape->value_dim, width = shape->value_dim,
                  panels = nw_panel_count(scan->tokens);
    memset(work->starts, 0, (size_t)size * sizeof(float));
    memset(work->state_gradient, 0, (size_t)size * sizeof(float));
    for (int64_t panel = 0; panel + 1 < panels; panel++)
        run_panel(scan, work, head, panel);
    for (int64_t panel = panels - 1; panel >= 0; panel--) {
        const int64_t count = nw_panel_tokens(scan->tokens, panel);
        float *decays = memset(nw_panel_at(gradients->decays, panel, head), 0, NW_PANEL * sizeof(float)),
              *strengths =
                  memset(nw_panel_at(gradients->strengths, panel, head), 0, NW_PANEL * sizeof(float));
        run_panel(scan, work, head, panel);
        nw_panel_to_rows(count, width, nw_panel_at(output_gradient, panel, 0), work->outputs);
        for (int64_t lane = count - 1; lane >= 0; lane--) {
            const int64_t at = (panel * NW_PANEL + lane) * shape->key_dim;
            step_back(shape, token_of(scan, work, head, panel, lane), work->states + lane * size,
                      work->errors + lane * width, work->outputs + lane * width, work->state_gradient,
                      (token_gradients){work->query_gradients + at, work->key_gradients + at,
                                        work->values + lane * width, decays + lane, strengths + lane});
        }
        nw_panel_from_rows(count, width, work->values,
                           nw_panel_at(nw_head_of(gradients->values, head), panel, 0));
    }
}

static void add_rows(const nw_scan *scan, const room *work, const float *rows, bool is_first, nw_panels sums)
{
    const int64_t width = scan->shape.key_dim;
    for (int64_t panel = 0; panel < nw_panel_count(scan->tokens); panel++) {
        float *sum = nw_panel_at(sums, panel, 0);
        nw_panel_from_rows(nw_panel_tokens(scan->tokens, panel), width, rows + panel * NW_PANEL * width,
                           is_first ? sum : work->keys);
        if (!is_first)
            nw_add_scaled(width * NW_PANEL, 1, work->keys, sum);
    }
}

nw_status nw_scan_backward(const nw_scan *scan, nw_heads output_gradient, nw_scan_inputs gradients,
                           const nw_scratch *scratch)
{
    const int64_t group = scan->shape.heads / scan->shape.key_heads;
    /* The heads that share keys add to their gradient in order, so that no bit depends on the threads. */
#pragma omp parallel for ordered schedule(static, 1) num_threads(nw_scratch_threads(scratch))
    for (int64_t head = 0; head < scan->shape.heads; head++) {
        int64_t floats = 0;
        const room work = room_in(&scan->shape, scan->tokens, nw_scratch_mine(scratch), &floats);
        if (!nw_stop_requested())
            head_backward(scan, &work, head, nw_head_of(output_gradient, head), &gradients);
#pragma omp ordered
        {
            add_rows(scan, &work, work.query_gradients, head % group == 0,
                     nw_head_of(gradients.queries, head / group));
            add_rows(scan, &work, work.key_gradients, head % group == 0,
                     nw_head_of(gradients.keys, head / group));
        }
    }
    return nw_stop_status();
}
