/* Within a panel, let D[j, t] be the product of the decays after token j up to token t, and G[t] that of all
 * up to t. What token t writes is u[t] = strength[t] (value[t] - G[t] S^T key[t] - sum over j < t of D[j, t]
 * (key[j] . key[t]) u[j]), a triangular system. Its output is G[t] S^T query[t] plus the sum over j <= t of
 * D[j, t] (key[j] . query[t]) u[j]. So the state is read and written once a panel. */
#include "kernels/dense/scan.h"

#include "base/stop.h"
#include "kernels/dense/rows.h"
#include "kernels/dense/token_products.h"

void nw_scan_step(const nw_scan_shape *shape, nw_scan_token token, float *state, float *error, float *output)
{
    const int64_t width = shape->value_dim;
    memcpy(error, token.value, (size_t)width * sizeof *error);
    memset(output, 0, (size_t)width * sizeof *output);
#pragma omp simd
    for (int64_t at = 0; at < shape->key_dim * width; at++)
        state[at] *= token.decay;
    for (int64_t row = 0; shape->corrects && row < shape->key_dim; row++)
        nw_add_scaled(width, -token.key[row], state + row * width, error);
    for (int64_t row = 0; row < shape->key_dim; row++) {
        nw_add_scaled(width, token.strength * token.key[row], error, state + row * width);
        nw_add_scaled(width, token.query[row], state + row * width, output);
    }
}

/* One thread's. The values' features are padded to whole runs of NW_PANEL. */
typedef struct {
    float *state;                       /* [runs, key_dim, NW_PANEL] */
    float *read, *written;              /* [runs * NW_PANEL, NW_PANEL] */
    float *decayed, *weights, *inverse; /* squares; the first is D */
    int64_t runs;
} room;

int64_t nw_scan_scratch_floats(const nw_scan_shape *shape)
{
    return nw_round_up(shape->value_dim, NW_PANEL) * (shape->key_dim + 2 * (int64_t)NW_PANEL) +
           3 * (int64_t)SQUARE;
}

static room room_in(const nw_scan_shape *shape, float *scratch)
{
    room made = {.state = memset(scratch, 0, (size_t)nw_scan_scratch_floats(shape) * sizeof *scratch),
                 .runs = nw_panel_count(shape->value_dim)};
    made.read = made.state + made.runs * shape->key_dim * NW_PANEL;
    made.written = made.read + made.runs * SQUARE;
    made.decayed = made.written + made.runs * SQUARE;
    made.weights = made.decayed + SQUARE;
    made.inverse = made.weights + SQUARE;
    return made;
}

/* What has all but decayed becomes zero, which keeps slow subnormal numbers out of the products. */
static void decay_row(float decay, const float *restrict from, float *restrict to)
{
#pragma omp simd
    for (int t = 0; t < NW_PANEL; t++)
        to[t] = decay * from[t] > 1e-15F ? decay * from[t] : 0;
}

static void multiply_decays(const float *decays, float *decayed, float *from_start)
{
    memset(decayed + SQUARE - NW_PANEL, 0, NW_PANEL * sizeof *decayed);
    decayed[SQUARE - 1] = 1;
    for (int64_t j = NW_PANEL - 2; j >= 0; j--) {
        decay_row(decays[j + 1], decayed + (j + 1) * NW_PANEL, decayed + j * NW_PANEL);
        decayed[j * NW_PANEL + j] = 1;
    }
    decay_row(decays[0], decayed, from_start);
}

/* work->read = S^T features, times factors[NW_PANEL]. */
static void read_state(const nw_scan_shape *shape, const room *work, const float *features,
                       const float *factors)
{
    for (int64_t run = 0; run < work->runs; run++)
        pair_tokens(shape->key_dim, work->state + run * shape->key_dim * NW_PANEL, features, false,
                    work->read + run * SQUARE);
    nw_dense()->scale_tokens(shape->value_dim, factors, work->read, work->read);
}

/* work->weights[j, t] = D[j, t] (key[j] . features[t]). */
static void weigh_pairs(const nw_scan_shape *shape, const room *work, const float *keys,
                        const float *features)
{
    pair_tokens(shape->key_dim, keys, features, false, work->weights);
#pragma omp simd
    for (int at = 0; at < SQUARE; at++)
        work->weights[at] *= work->decayed[at];
}

/* work->inverse = (1 - W)^-1, for the part W of work->weights above the diagonal. */
static void invert(const room *work)
{
    memset(work->inverse, 0, SQUARE * sizeof *work->inverse);
    work->inverse[SQUARE - 1] = 1;
    for (int64_t j = NW_PANEL - 2; j >= 0; j--) {
        float *row = work->inverse + j * NW_PANEL;
        row[j] = 1;
        nw_dense()->multiply(&(nw_product){.rows = 1,
                                           .depth = NW_PANEL - 1 - j,
                                           .a = work->weights + j * NW_PANEL + j + 1,
                                           .row_stride = NW_PANEL,
                                           .depth_stride = 1,
                                           .b = row + NW_PANEL,
                                           .c = row,
                                           .c_stride = NW_PANEL,
                                           .accumulate = true});
    }
}

static void solve_delta_rule(const nw_scan_shape *shape, const room *work, const float *keys,
                             const float *values, const float *strengths, const float *from_start)
{
    float negated[NW_PANEL];
    for (int t = 0; t < NW_PANEL; t++)
        negated[t] = -strengths[t];
    read_state(shape, work, keys, from_start);
    nw_add_scaled(shape->value_dim * NW_PANEL, -1, values, work->read);
    nw_dense()->scale_tokens(shape->value_dim, negated, work->read, work->read);
    weigh_pairs(shape, work, keys, keys);
    nw_dense()->scale_tokens(NW_PANEL, negated, work->weights, work->weights);
    invert(work);
    memset(work->written, 0, (size_t)shape->value_dim * NW_PANEL * sizeof *work->written);
    mix_tokens(shape->value_dim, (nw_panels){work->read, 0}, 0, 1, work->inverse, work->written);
}

static void write_state(const nw_scan_shape *shape, const room *work, nw_panels keys, int64_t panel,
                        float decay)
{
    float to_end[NW_PANEL], all[NW_PANEL];
    for (int64_t j = 0; j < NW_PANEL; j++) {
        to_end[j] = work->decayed[j * NW_PANEL + NW_PANEL - 1];
        all[j] = decay;
    }
    nw_dense()->scale_tokens(shape->value_dim, to_end, work->written, work->written);
    nw_dense()->scale_tokens(work->runs * shape->key_dim, all, work->state, work->state);
    for (int64_t run = 0; run < work->runs; run++) {
        nw_panel_to_rows(NW_PANEL, NW_PANEL, work->written + run * SQUARE, work->weights);
        mix_tokens(shape->key_dim, keys, panel, 1, work->weights,
                   work->state + run * shape->key_dim * NW_PANEL);
    }
}

static void scan_head(const nw_scan *scan, int64_t head, nw_panels output, float *scratch)
{
    const nw_scan_shape *shape = &scan->shape;
    const nw_scan_inputs *inputs = &scan->inputs;
    const int64_t key_head = head / (shape->heads / shape->key_heads);
    const nw_panels keys = nw_head_of(inputs->keys, key_head);
    const room work = room_in(shape, scratch);
    for (int64_t panel = 0; panel < nw_panel_count(scan->tokens); panel++) {
        const float *key = nw_panel_at(keys, panel, 0),
                    *strengths = nw_panel_at(inputs->strengths, panel, head),
                    *query = nw_panel_at(nw_head_of(inputs->queries, key_head), panel, 0),
                    *value = nw_panel_at(nw_head_of(inputs->values, head), panel, 0);
        float from_start[NW_PANEL];
        multiply_decays(nw_panel_at(inputs->decays, panel, head), work.decayed, from_start);
        if (shape->corrects)
            solve_delta_rule(shape, &work, key, value, strengths, from_start);
        else
            nw_dense()->scale_tokens(shape->value_dim, strengths, value, work.written);
        read_state(shape, &work, query, from_start);
        weigh_pairs(shape, &work, key, query);
        mix_tokens(shape->value_dim, (nw_panels){work.written, 0}, 0, 1, work.weights, work.read);
        memcpy(nw_panel_at(output, panel, 0), work.read, (size_t)shape->value_dim * NW_PANEL * sizeof(float));
        write_state(shape, &work, keys, panel, from_start[NW_PANEL - 1]);
    }
}

nw_status nw_scan_forward(const nw_scan *scan, int64_t first_head, int64_t end_head, nw_heads output,
                          const nw_scratch *scratch)
{
#pragma omp parallel for schedule(dynamic) num_threads(nw_scratch_threads(scratch))
    for (int64_t head = first_head; head < end_head; head++)
        if (!nw_stop_requested())
            scan_head(scan, head, nw_head_of(output, head), nw_scratch_mine(scratch));
    return nw_stop_status();
}
