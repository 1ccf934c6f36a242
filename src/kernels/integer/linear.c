/* Linear layers in integers. The input is rounded once. A thread then rounds a few panels of rows of the
 * weights, which stay in its cache while every panel of tokens passes over them. */
#include <math.h>
#include <omp.h>
#include <string.h>

#include "base/recycling.h"
#include "base/stop.h"
#include "kernels/integer/amx.h"
#include "kernels/integer/integer.h"
#include "kernels/table.h"

enum { SQUARE = NW_PANEL * NW_PANEL, MOST_EXACT = 64, MOST_HELD = 8, HELD_BYTES = 640 << 10 };
/* Transposed weights are taken so many rows at a time, and each stretch is rounded by itself. A thread can
 * then widen MOST_HELD panels of columns together, which are whole blocks of any encoding. */
enum { STRETCH = 1024 };

/* Some panels of NW_PANEL lanes, rounded. The inputs that stay exact are zero there. */
typedef struct {
    uint8_t *values; /* [panels, depth, NW_PANEL] */
    float *scales;   /* [panels, NW_PANEL] */
    int32_t *sums;   /* the same */
    float *exact;    /* [panels, MOST_EXACT, NW_PANEL] */
    uint8_t *marks;  /* [panels, depth / NW_MARKED_STRIDE], of weights */
} operand;

typedef struct {
    const nw_linear *linear;
    int64_t inputs, depth; /* the second is rounded up */
    int64_t held;          /* panels of rows in a thread's weights */
    bool transposed, on_amx;
    int64_t first_input; /* of transposed weights: the row at which the stretch starts */
    operand tokens, weights;
    float *scratch; /* [threads, depth + NW_MAX_PATCH_COLUMNS, NW_PANEL] */
    double *peaks;
    float *factors; /* [depth], for the turns: 0 where an input stays exact, or is padding */
    int64_t exact_count, exact[MOST_EXACT];
    nw_exact_tokens exact_tokens; /* those among the layer's own, by their places there */
    float *exact_token_inputs;    /* [inputs, NW_PANEL], with a lane for each */
} product;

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

void nw_panels_peaks(int64_t tokens, int64_t width, nw_panels panels, double *peaks)
{
    enum { AT_ONCE = 64 };
    memset(peaks, 0, (size_t)width * sizeof *peaks);
#pragma omp parallel for schedule(static)
    for (int64_t first = 0; first < width; first += AT_ONCE)
        for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++)
            nw_kernels()->integer.raise_peaks(nw_min(AT_ONCE, width - first), nw_panel_tokens(tokens, panel),
                                              nw_panel_at(panels, panel, first), peaks + first);
}

/* The inputs whose peaks are more than 8 to 16 times a typical one; if there are too many, the highest. A
 * turn divides a peak by 8, so the rest take up little of a token's range. */
static void choose_exact(product *work, const double *peaks)
{
    int64_t total = 0, live = 0;
    for (int64_t j = 0; j < work->inputs; j++) {
        const bool counts = peaks[j] > 0 && peaks[j] < INFINITY;
        total += counts ? ilogb(peaks[j]) : 0;
        live += counts;
    }
    work->exact_count = INT64_MAX;
    for (double bar = live ? exp2(4 + (double)total / (double)live) : INFINITY;
         work->exact_count > MOST_EXACT;) {
        work->exact_count = 0;
        for (int64_t j = 0; j < work->inputs; j++)
            if (peaks[j] > bar && work->exact_count++ < MOST_EXACT)
                work->exact[work->exact_count - 1] = j;
        bar *= 1.25;
    }
}

static void set_factors(const product *work)
{
    for (int64_t j = 0; j < work->depth; j++)
        work->factors[j] = j < work->inputs ? nw_turn_sign(j) : 0;
    for (int64_t k = 0; k < work->exact_count; k++)
        work->factors[work->exact[k]] = 0;
}

static void gather_exact_tokens(product *work)
{
    const nw_linear *linear = work->linear;
    nw_exact_tokens *own = &work->exact_tokens;
    for (int i = 0; i < (work->transposed ? 0 : linear->exact.count); i++) {
        const int64_t token = linear->exact.places[i] - linear->first_token;
        if (token < 0 || token >= linear->tokens)
            continue;
        const float *lane = nw_panel_at(linear->input, token / NW_PANEL, 0) + token % NW_PANEL;
        for (int64_t j = 0; j < work->inputs; j++)
            work->exact_token_inputs[j * NW_PANEL + own->count] = lane[j * NW_PANEL];
        own->places[own->count++] = token;
    }
}

/* One panel of an operand, whose inputs come a run at a time and in order. */
typedef struct {
    const product *work;
    const operand *side;
    int64_t panel;
    float *turned; /* [depth, NW_PANEL] */
    int64_t exact_taken;
    int32_t peaks[NW_PANEL];
} rounding;

/* The inputs from `first` on, which may already lie in their place in `turned`. */
static void take_run(rounding *into, int64_t first, const float *run)
{
    const product *work = into->work;
    const int64_t count = nw_min(NW_TURN, work->inputs - first);
    float *turned = into->turned + first * NW_PANEL;
    for (; into->exact_taken < work->exact_count && work->exact[into->exact_taken] < first + count;
         into->exact_taken++)
        memcpy(into->side->exact + (into->panel * MOST_EXACT + into->exact_taken) * NW_PANEL,
               run + (work->exact[into->exact_taken] - first) * NW_PANEL, NW_PANEL * sizeof *run);
    if (count < NW_TURN) {
        run = memmove(turned, run, (size_t)count * NW_PANEL * sizeof *run);
        memset(turned + count * NW_PANEL, 0, (size_t)(NW_TURN - count) * NW_PANEL * sizeof *run);
    }
    nw_kernels()->integer.turn(run, work->factors + first, turned, into->peaks);
}

/* All of values[inputs, NW_PANEL]. */
static void take_runs(rounding *into, const float *values)
{
    for (int64_t first = 0; first < into->work->inputs; first += NW_TURN)
        take_run(into, first, values + first * NW_PANEL);
}

static void finish_rounding(const rounding *into, int offset)
{
    const int64_t depth = into->work->depth, lane = into->panel * NW_PANEL;
    nw_kernels()->integer.round(depth, into->turned, into->peaks, offset, into->side->values + lane * depth,
                                into->side->scales + lane, into->side->sums + lane);
}

static void hold_weights(const rounding *into)
{
    const int64_t depth = into->work->depth;
    finish_rounding(into, 0);
    nw_mark_rounded(depth, (const int8_t *)into->side->values + into->panel * depth * NW_PANEL,
                    into->side->marks + into->panel * depth / NW_MARKED_STRIDE);
}

/* Up to NW_PANEL outputs of one layer. */
typedef struct {
    const nw_layer *layer;
    int64_t first, count, destination;
    float bias[NW_PANEL];
    float of_exact_tokens[NW_MOST_EXACT_TOKENS * NW_PANEL]; /* made while the weights are in f32 */
} strip;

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

static void round_weights(const product *work, strip *rows, int64_t panel, float *scratch)
{
    enum { STRIDE = NW_MAX_PATCH_COLUMNS / 2 + 16 };
    float *widened = scratch + work->depth * NW_PANEL;
    _Alignas(64) float run[NW_TURN * NW_PANEL] = {0};
    rounding into = {.work = work, .side = &work->weights, .panel = panel, .turned = scratch};
    int64_t cursors[NW_PANEL];
    for (int64_t first = 0; first < work->inputs; first += NW_MAX_PATCH_COLUMNS / 2) {
        const int64_t count = nw_min(NW_MAX_PATCH_COLUMNS / 2, work->inputs - first);
        nw_widen_patch(rows->layer->weights, &(nw_patch){rows->first, rows->count, first, count, widened,
                                                         STRIDE, NW_PANEL, cursors, first > 0});
        for (int64_t done = 0; done < count; done += NW_TURN) {
            const int64_t steps = nw_min(NW_TURN, count - done);
            nw_dense()->transpose(rows->count, steps, widened + done, STRIDE, run, NW_PANEL);
            nw_kernels()->integer.add_exact(work->exact_tokens.count, steps,
                                            work->exact_token_inputs + (first + done) * NW_PANEL, run,
                                            rows->of_exact_tokens);
            take_run(&into, first + done, run);
        }
    }
    hold_weights(&into);
}

/* Some panels of the columns of transposed weights, which are its outputs. */
static void round_columns(const product *work, int64_t first_strip, int64_t strips, strip *outputs,
                          int64_t panel, float *scratch)
{
    const nw_layer *layer = work->linear->layers;
    const int64_t first = first_strip * NW_PANEL, stride = (work->depth + 1) * NW_PANEL,
                  count = nw_min(strips * NW_PANEL, layer->weights->layout.columns - first);
    int64_t cursors[STRETCH];
    nw_widen_patch(layer->weights, &(nw_patch){work->first_input, work->inputs, first, count, scratch,
                                               NW_PANEL, stride, cursors, false});
    for (int64_t i = 0; i < strips; i++) {
        const int64_t start = first + i * NW_PANEL, lanes = nw_min(NW_PANEL, count - i * NW_PANEL);
        outputs[i] = (strip){.layer = layer, .first = start, .count = lanes, .destination = start};
        for (int64_t row = 0; lanes < NW_PANEL && row < work->inputs; row++)
            memset(scratch + i * stride + row * NW_PANEL + lanes, 0,
                   (size_t)(NW_PANEL - lanes) * sizeof *scratch);
        rounding into = {
            .work = work, .side = &work->weights, .panel = panel + i, .turned = scratch + i * stride};
        take_runs(&into, into.turned);
        hold_weights(&into);
    }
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
        round_columns(work, first_strip, strips, rows, own, scratch);
    else
        for (int64_t i = 0; i < strips; i++) {
            rows[i] = strip_at(work->linear, first_strip + i);
            round_weights(work, &rows[i], own + i, scratch);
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
    if (!linear->peaks)
        nw_panels_peaks(linear->tokens, work->inputs, linear->input, work->peaks);
    choose_exact(work, linear->peaks ? linear->peaks : work->peaks);
    set_factors(work);
    gather_exact_tokens(work);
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
        float *values = work->scratch + omp_get_thread_num() * scratch_floats(work);
#pragma omp for schedule(static)
        for (int64_t panel = 0; panel < panels; panel++) {
            rounding into = {.work = work, .side = &work->tokens, .panel = panel, .turned = values};
            take_runs(&into, nw_panel_at(linear->input, panel, 0));
            finish_rounding(&into, NW_INTEGER_OFFSET);
        }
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
