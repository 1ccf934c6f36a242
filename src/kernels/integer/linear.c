/* Linear layers in integers. The input is rounded once. A thread then rounds a few panels of rows of the
 * weights, which stay in its cache while every panel of tokens passes over them. */
#include <omp.h>

#include "base/recycling.h"
#include "base/stop.h"
#include "kernels/integer/amx.h"
#include "kernels/integer/operands.h"
#include "kernels/table.h"

enum { SQUARE = NW_PANEL * NW_PANEL, HELD_BYTES = 640 << 10 };
static operand new_operand(int64_t panels, int64_t depth, nw_pool *pool)
{
    const int64_t lanes = panels * NW_PANEL;
    return (operand){NW_NEW(pool, uint8_t, lanes * depth), NW_NEW(pool, float, lanes),
                     NW_NEW(pool, int32_t, lanes), NW_NEW(pool, float, lanes *MOST_EXACT),
                     NW_NEW(pool, uint8_t, panels * depth / NW_MARKED_STRIDE)};
}

static int64_t scratch_floats(const product *work)
{
    return work->transposed ? work->held * (work->depth + 1) * NW_PANEL
                            : (work->depth + NW_MAX_PATCH_COLUMNS + NW_PANEL) * NW_PANEL;
}

static product lay_out(int64_t tokens, int64_t inputs, bool transposed, int threads, nw_pool *pool)
{
    product work = {.inputs = inputs, .depth = nw_round_up(inputs, NW_TURN), .transposed = transposed};
    work.held = nw_max(nw_min(HELD_BYTES / (work.depth * NW_PANEL), MOST_HELD) / 2, 1) * 2;
    work.tokens = new_operand(nw_panel_count(tokens), work.depth, pool);
    work.weights = new_operand(threads * work.held, work.depth, pool);
    work.scratch = NW_NEW(pool, float, threads *scratch_floats(&work));
    work.peaks = NW_NEW(pool, double, inputs);
    work.factors = NW_NEW(pool, float, work.depth);
    work.exact_token_inputs = NW_NEW(pool, float, transposed ? 0 : inputs *NW_PANEL);
    return work;
}

int64_t nw_integer_linear_bytes(int64_t tokens, int64_t depth, int threads)
{
    nw_pool pool = NW_COUNTING_POOL;
    (void)lay_out(tokens, depth, false, threads, &pool);
    /* A narrower layer holds more rows, and a product over the tokens as many as any. */
    const int64_t left_bytes = nw_max(HELD_BYTES, NW_PANEL * nw_max(2 * depth, MOST_HELD * tokens));
    return pool.bytes + threads * (HELD_BYTES + nw_amx_thread_bytes(left_bytes));
}

int64_t nw_integer_transposed_bytes(int64_t tokens, int threads)
{
    nw_pool pool = NW_COUNTING_POOL;
    (void)lay_out(tokens, STRETCH, true, threads, &pool);
    return pool.bytes;
}

/* Under NW_LINEAR_GATE the two layers' strips take turns. One past the last has no layer. */
static strip strip_at(const nw_linear *linear, int64_t index)
{
    const bool gated = linear->finish == NW_LINEAR_GATE;
    strip found = {.first = (gated ? index / 2 : index) * NW_PANEL};
    const nw_layer *layer = linear->layers + (gated ? index % 2 : 0),
                   *end = gated ? layer + 1 : linear->layers + NW_MAX_LAYERS;
    for (; layer < end && layer->weights && found.first >= layer->weights->layout.rows; layer++) {
        found.first -= nw_round_up(layer->weights->layout.rows, NW_PANEL);
        found.destination += layer->weights->layout.rows;
    }
    if (layer == end || !layer->weights)
        return found;
    found.layer = layer;
    found.count = nw_min(NW_PANEL, layer->weights->layout.rows - found.first);
    found.destination += found.first;
    if (layer->bias && layer->bias->values) {
        const nw_dtype dtype = layer->bias->layout.dtype;
        nw_widen(dtype, (const char *)layer->bias->values + found.first * nw_dtype_bytes(dtype), found.count,
                 found.bias);
    }
    return found;
}

static void multiply_strip(const product *work, const strip *rows, int64_t held, int64_t panel,
                           const int32_t *made, float *out)
{
    const operand *left = &work->weights, *right = &work->tokens;
    const nw_left_panel weights = {(const int8_t *)left->values + held * work->depth * NW_PANEL,
                                   left->sums + held * NW_PANEL, left->scales + held * NW_PANEL,
                                   left->marks + held * work->depth / NW_MARKED_STRIDE, made};
    nw_multiply_rounded(work->depth, weights, right->values + panel * work->depth * NW_PANEL,
                        right->scales + panel * NW_PANEL, out);
    nw_kernels()->integer.add_exact(NW_PANEL, work->exact_count, left->exact + held * MOST_EXACT * NW_PANEL,
                                    right->exact + panel * MOST_EXACT * NW_PANEL, out);
    for (int64_t i = 0; i < work->exact_tokens.count; i++) {
        const int64_t token = work->exact_tokens.places[i];
        for (int64_t row = 0; token / NW_PANEL == panel && row < rows->count; row++)
            out[row * NW_PANEL + token % NW_PANEL] = rows->of_exact_tokens[i * NW_PANEL + row];
    }
    if (rows->layer->bias && rows->layer->bias->values)
        nw_dense()->add_bias(rows->count, rows->bias, out);
}

static void run_unit(const product *work, int64_t first_strip, int64_t strips, int64_t first_panel,
                     int64_t end_panel)
{
    const int64_t own = omp_get_thread_num() * work->held,
                  together = work->linear->finish == NW_LINEAR_GATE ? 2 : 1;
    strip rows[MOST_HELD];
    float *scratch = work->scratch + omp_get_thread_num() * scratch_floats(work);
    if (work->transposed)
        nw_round_transposed_weights(work, first_strip, strips, rows, own, scratch);
    else
        for (int64_t i = 0; i < strips; i++) {
            rows[i] = strip_at(work->linear, first_strip + i);
            nw_round_weights(work, &rows[i], own + i, scratch);
        }
    _Alignas(64) float out[2 * SQUARE];
    const int64_t panel_bytes = work->depth * NW_PANEL;
    nw_amx_left *held =
        work->on_amx
            ? nw_amx_hold(work->depth, (const int8_t *)work->weights.values + own * panel_bytes, strips)
            : NULL;
    for (int64_t panel = first_panel; panel < end_panel && !nw_stop_requested(); panel++) {
        const int32_t *made = nw_amx_multiply(held, work->tokens.values + panel * panel_bytes,
                                              work->tokens.sums + panel * NW_PANEL);
        for (int64_t i = 0; i < strips; i++) {
            multiply_strip(work, &rows[i], own + i, panel, made ? made + i * SQUARE : NULL,
                           out + i % together * rows[i].count * NW_PANEL);
            if (i % together == together - 1)
                nw_linear_finish_panel(work->linear, panel, rows[i].first, rows[i].count, rows[i].destination,
                                       out);
        }
    }
}

static void run(product *work, int threads)
{
    const nw_linear *linear = work->linear;
    const int64_t panels = nw_panel_count(linear->tokens);
    nw_choose_exact_parts(work);
    int64_t strips = 0;
    for (const nw_layer *layer = linear->layers; layer < linear->layers + NW_MAX_LAYERS && layer->weights;
         layer++)
        strips +=
            nw_panel_count(work->transposed ? layer->weights->layout.columns : layer->weights->layout.rows);
    /* Smaller units, and then fewer tokens in each, until every thread has a few. */
    const int64_t wanted = threads > 1 && !work->transposed ? 2 * threads : threads,
                  size =
                      work->transposed ? work->held : nw_max(nw_min(work->held, strips / wanted) / 2, 1) * 2;
    const int64_t tiles = nw_ceil_div(strips, size),
                  cuts = nw_min(nw_ceil_div(wanted, tiles), nw_ceil_div(panels, 4));
#pragma omp parallel num_threads(threads)
    {
        float *scratch = work->scratch + omp_get_thread_num() * scratch_floats(work);
#pragma omp for schedule(static)
        for (int64_t panel = 0; panel < panels; panel++)
            nw_round_tokens(work, panel, scratch);
#pragma omp for schedule(dynamic) nowait
        for (int64_t unit = 0; unit < tiles * cuts; unit++)
            if (!nw_stop_requested())
                run_unit(work, unit / cuts * size, nw_min(size, strips - unit / cuts * size),
                         panels * (unit % cuts) / cuts, panels * (unit % cuts + 1) / cuts);
    }
}

static void run_in_stretches(product work, int threads)
{
    const nw_linear *whole = work.linear;
    const int64_t rows = whole->layers->weights->layout.rows, step = work.inputs;
    for (; work.first_input < rows; work.first_input += step) {
        nw_linear part = *whole;
        part.input = nw_panels_from(whole->input, work.first_input);
        part.peaks = whole->peaks ? whole->peaks + work.first_input : NULL;
        part.finish = work.first_input == 0 ? whole->finish : NW_LINEAR_ADD;
        product stretch = work;
        stretch.linear = &part;
        stretch.inputs = nw_min(step, rows - work.first_input);
        stretch.depth = nw_round_up(stretch.inputs, NW_TURN);
        run(&stretch, threads);
    }
}

nw_status nw_integer_linear(const nw_linear *linear)
{
    const nw_layout *layout = &linear->layers->weights->layout;
    const int64_t inputs = linear->transposed ? nw_min(layout->rows, STRETCH) : layout->columns;
    nw_pool pool = NW_COUNTING_POOL;
    (void)lay_out(linear->tokens, inputs, linear->transposed, omp_get_max_threads(), &pool);
    pool = nw_recycled_pool(pool.bytes);
    product work = lay_out(linear->tokens, inputs, linear->transposed, omp_get_max_threads(), &pool);
    work.linear = linear;
    work.on_amx = nw_amx_pays();
    if (!pool.failed && linear->transposed)
        run_in_stretches(work, omp_get_max_threads());
    else if (!pool.failed)
        run(&work, omp_get_max_threads());
    const nw_status status = pool.failed ? NW_FAILED : nw_stop_status();
    nw_recycled_pool_free(&pool);
    return status;
}
