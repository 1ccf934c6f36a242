/* A thread takes some outputs and some panels. It widens a tile of their weights, which stays in the
 * second-level cache while every panel passes over it, and goes on along the inputs. */
#include "kernels/dense/linear.h"

#include <stdatomic.h>

#include "base/stop.h"
#include "encoding/scheme.h"
#include "kernels/dense/on_blis.h"
#include "kernels/dense/precisions.h"
#include "kernels/dense/rounded_inputs.h"
#include "kernels/integer/integer.h"
#include "kernels/table.h"

enum { TILE_OUTPUTS = 288, TILE_DEPTH = 384, UNIT_PANELS = 32 };
/* Whole register tiles on every tier, and whole bytes of a sparse mask. */
enum { OUTPUT_MULTIPLE = 24 };
/* With room for an extra row in each run, which keeps the runs of a row out of one cache set. */
enum { TILE_FLOATS = (TILE_OUTPUTS + NW_PANEL) * (TILE_DEPTH + NW_PANEL) };

/* One thread's piece of work. Under NW_LINEAR_GATE it has two layers, whose results lie one after the other.
 */
typedef struct {
    const nw_linear *linear;
    const nw_dense_kernels *kernels;
    const nw_layer *layers;
    int layer_count;
    int64_t first, count; /* outputs of each layer */
    int64_t destination;  /* the feature of `output` for the first of them */
    int64_t first_panel, panels;
    int64_t group;                  /* nw_blis_group_rows, or 0 if the products are not to be BLIS's */
    nw_tile_multiply *in_precision; /* NULL in f32 */
    float *tile;
    nw_panels sums;
    int64_t cursors[TILE_OUTPUTS > TILE_DEPTH ? TILE_OUTPUTS : TILE_DEPTH];
} unit;

int64_t nw_linear_scratch_floats(int64_t tokens)
{
    return TILE_FLOATS + nw_min(nw_panel_count(tokens), UNIT_PANELS) * TILE_OUTPUTS * NW_PANEL;
}

static int64_t outputs_of(const nw_linear *linear, const nw_layer *layer)
{
    return linear->transposed ? layer->weights->layout.columns : layer->weights->layout.rows;
}

static int64_t inputs_of(const nw_linear *linear, const nw_layer *layer)
{
    return linear->transposed ? layer->weights->layout.rows : layer->weights->layout.columns;
}

/* Fills the tile for `depth` inputs from `level` on, and describes it as the left side of a product. */
static nw_product widen_tile(unit *work, int64_t level, int64_t depth)
{
    nw_product product = {.rows = work->count * work->layer_count, .depth = depth, .a = work->tile};
    if (work->linear->transposed) {
        nw_widen_patch(work->layers->weights, &(nw_patch){.first_row = level,
                                                          .rows = depth,
                                                          .first_column = work->first,
                                                          .columns = work->count,
                                                          .out = work->tile,
                                                          .row_stride = NW_PANEL,
                                                          .run_stride = (depth + 1) * NW_PANEL,
                                                          .cursors = work->cursors});
        product.row_stride = 1;
        product.depth_stride = NW_PANEL;
        product.run_stride = (int64_t)NW_PANEL * NW_PANEL;
        return product;
    }
    bool row_major = work->group || work->in_precision || !work->kernels->has_register_tile;
    product.row_stride = row_major ? TILE_DEPTH : NW_PANEL;
    product.depth_stride = 1;
    product.run_stride = row_major ? NW_PANEL : (product.rows + 1) * NW_PANEL;
    for (int layer = 0; layer < work->layer_count; layer++) {
        int64_t row = layer * work->count;
        nw_widen_patch(work->layers[layer].weights,
                       &(nw_patch){.first_row = work->first,
                                   .rows = work->count,
                                   .first_column = level,
                                   .columns = depth,
                                   .out = work->tile + (work->group + row) * product.row_stride,
                                   .row_stride = product.row_stride,
                                   .run_stride = product.run_stride,
                                   .cursors = work->cursors + row,
                                   .continues = level > 0});
    }
    /* BLIS wants each group of rows transposed. They were widened one group further on, so that each can be
     * transposed into the place that the group before it has left. */
    for (int64_t row = 0; work->group && row < product.rows; row += work->group)
        work->kernels->transpose(work->group, depth, work->tile + (work->group + row) * TILE_DEPTH,
                                 TILE_DEPTH, work->tile + row * TILE_DEPTH, work->group);
    return product;
}

/* A transposed tile has its outputs in strips, each a product of its own. */
static void multiply_strips(const unit *work, nw_product product)
{
    for (int64_t left = product.rows; left > 0; left -= NW_PANEL) {
        product.rows = nw_min(left, NW_PANEL);
        work->kernels->multiply(&product);
        product.a += (product.depth + 1) * NW_PANEL;
        product.c += (int64_t)NW_PANEL * NW_PANEL;
    }
}

void nw_linear_finish_panel(const nw_linear *linear, int64_t panel, int64_t first, int64_t count,
                            int64_t destination, const float *sums)
{
    const nw_dense_kernels *kernels = nw_dense();
    const int64_t floats = count * NW_PANEL;
    if (linear->finish == NW_LINEAR_ROWS) {
        int64_t width = outputs_of(linear, linear->layers);
        kernels->transpose(count, nw_panel_tokens(linear->tokens, panel), sums, NW_PANEL,
                           linear->rows + panel * NW_PANEL * width + first, width);
        return;
    }
    if (linear->finish == NW_LINEAR_SCATTER) {
        kernels->scatter_panel(nw_panel_tokens(linear->tokens, panel), count, sums,
                               linear->scattered + panel * NW_PANEL, first);
        return;
    }
    float *out = nw_panel_at(linear->output, panel, destination);
    if (linear->finish == NW_LINEAR_STORE)
        memcpy(out, sums, (size_t)floats * sizeof *out);
    else if (linear->finish == NW_LINEAR_ADD)
        kernels->add_scaled(floats, 1, sums, out);
    else
        kernels->activate(linear->activation, floats, sums,
                          linear->finish == NW_LINEAR_GATE ? sums + floats : NULL, out);
}

static void finish_panel(const unit *work, int64_t panel, const float *bias)
{
    float *sums = nw_panel_at(work->sums, panel, 0);
    if (bias)
        work->kernels->add_bias(work->count * work->layer_count, bias, sums);
    nw_linear_finish_panel(work->linear, work->first_panel + panel, work->first, work->count,
                           work->destination, sums);
}

/* Fills values[TILE_OUTPUTS] and returns it, or returns NULL if no layer has a bias. */
static const float *widen_bias(const unit *work, float *values)
{
    const float *found = NULL;
    memset(values, 0, TILE_OUTPUTS * sizeof *values);
    for (int layer = 0; layer < work->layer_count; layer++) {
        const nw_tensor *bias = work->layers[layer].bias;
        if (!bias || !bias->values)
            continue;
        nw_dtype dtype = bias->layout.dtype;
        nw_widen(dtype, (const char *)bias->values + work->first * nw_dtype_bytes(dtype), work->count,
                 values + layer * work->count);
        found = values;
    }
    return found;
}

/* False if the precision's product failed. */
static bool run_unit(unit *work)
{
    const nw_linear *linear = work->linear;
    float bias_values[TILE_OUTPUTS];
    const float *bias = widen_bias(work, bias_values);
    int64_t inputs = inputs_of(linear, work->layers);
    int64_t step = nw_round_up(nw_ceil_div(inputs, nw_ceil_div(inputs, TILE_DEPTH)), NW_PANEL);
    nw_panels input = {nw_panel_at(linear->input, work->first_panel, 0), linear->input.stride};
    work->in_precision = linear->transposed ? NULL : nw_precisions[linear->precision].multiply;
    work->group = work->in_precision || linear->transposed ? 0 : nw_blis_group_rows();
    for (int64_t level = 0; level < inputs && !nw_stop_requested(); level += step) {
        nw_product product = widen_tile(work, level, nw_min(step, inputs - level));
        product.c_stride = NW_PANEL;
        product.accumulate = level > 0;
        if (work->in_precision &&
            !work->in_precision(&product, work->panels, nw_panels_from(input, level), work->sums))
            return false;
        bool last = level + step >= inputs;
        for (int64_t panel = 0; panel < work->panels; panel++) {
            product.b = nw_panel_at(input, panel, level);
            product.c = nw_panel_at(work->sums, panel, 0);
            product.upcoming = panel + 1 < work->panels ? nw_panel_at(input, panel + 1, level) : NULL;
            if (linear->transposed)
                multiply_strips(work, product);
            else if (work->group)
                nw_blis_multiply(&product);
            else if (!work->in_precision)
                work->kernels->multiply(&product);
            if (last)
                finish_panel(work, panel, bias);
        }
    }
    return true;
}

/* Outputs in a unit. It depends on the shape alone, since a library's bits depend on it. */
static int64_t unit_outputs(const nw_linear *linear, const nw_layer *layer)
{
    int64_t outputs = outputs_of(linear, layer);
    int64_t limit = linear->finish == NW_LINEAR_GATE ? TILE_OUTPUTS / 2 : TILE_OUTPUTS;
    return nw_round_up(nw_ceil_div(outputs, nw_ceil_div(outputs, limit)), OUTPUT_MULTIPLE);
}

/* Panels in a unit: many, to widen seldom, yet so that the threads end together. No bit depends on it. */
static int64_t unit_panels(int64_t panels, int64_t tiles, int threads)
{
    int64_t best = 1, best_cost = INT64_MAX;
    for (int64_t size = 1; size <= nw_min(panels, UNIT_PANELS); size++) {
        int64_t rounds = nw_ceil_div(tiles * nw_ceil_div(panels, size), threads);
        int64_t cost = rounds * (size + 1); /* widening costs about as much as one panel */
        if (cost < best_cost) {
            best = size;
            best_cost = cost;
        }
    }
    return best;
}

/* Aims a unit at the outputs of one tile, counted through all the layers. */
static void choose_tile(unit *work, int64_t tile)
{
    const nw_linear *linear = work->linear;
    for (work->layers = linear->layers;; work->layers++) {
        int64_t outputs = outputs_of(linear, work->layers), size = unit_outputs(linear, work->layers);
        if (tile * size < outputs) {
            work->first = tile * size;
            work->count = nw_min(size, outputs - work->first);
            work->destination += work->first;
            return;
        }
        tile -= nw_ceil_div(outputs, size);
        work->destination += outputs;
    }
}

static nw_status run(const nw_linear *linear, const nw_scratch *scratch)
{
    if (linear->precision == NW_PRECISION_INT8 && inputs_of(linear, linear->layers) <= NW_DEEPEST_INTEGERS)
        return nw_integer_linear(linear);
    bool gated = linear->finish == NW_LINEAR_GATE;
    int64_t tiles = 0, panels = nw_panel_count(linear->tokens);
    for (const nw_layer *layer = linear->layers;
         layer < linear->layers + (gated ? 1 : NW_MAX_LAYERS) && layer->weights; layer++)
        tiles += nw_ceil_div(outputs_of(linear, layer), unit_outputs(linear, layer));
    int threads = nw_scratch_threads(scratch);
    int64_t size = unit_panels(panels, tiles, threads), units = tiles * nw_ceil_div(panels, size);
    atomic_bool failed = false;
    /* Units that run together read the same panels. */
#pragma omp parallel for schedule(dynamic) num_threads(threads)
    for (int64_t index = 0; index < units; index++) {
        unit work = {.linear = linear, .kernels = nw_dense(), .layer_count = gated ? 2 : 1};
        choose_tile(&work, index % tiles);
        work.first_panel = index / tiles * size;
        work.panels = nw_min(size, panels - work.first_panel);
        work.tile = nw_scratch_mine(scratch);
        work.sums = (nw_panels){work.tile + TILE_FLOATS, work.count * work.layer_count * NW_PANEL};
        if (!run_unit(&work))
            failed = true;
    }
    if (failed)
        return nw_fail(NW_FAILED, "could not run a %s product; use --precision f32",
                       nw_precision_name(linear->precision));
    return nw_stop_status();
}

/* A few panels at a time, so that the rounded copy stays small. */
static nw_status run_on_rounded_inputs(const nw_linear *linear, const nw_scratch *scratch, nw_pool *pool)
{
    enum { TOKENS = 8 * NW_PANEL };
    const nw_tensor *weights = linear->layers->weights;
    nw_linear part = *linear;
    part.input = nw_panels_create(nw_min(linear->tokens, TOKENS), weights->layout.columns, pool);
    double *peaks = NW_NEW(pool, double, weights->layout.columns);
    NW_TRY(nw_pool_status(pool));
    if (linear->precision == NW_PRECISION_INT8 && !linear->peaks) {
        nw_panels_peaks(linear->tokens, weights->layout.columns, linear->input, peaks);
        part.peaks = peaks;
    }
    for (int64_t first = 0; first < linear->tokens; first += TOKENS) {
        part.tokens = nw_min(TOKENS, linear->tokens - first);
        part.first_token = linear->first_token + first;
        part.output.data = linear->output.data ? nw_panel_at(linear->output, first / NW_PANEL, 0) : NULL;
        part.rows = linear->rows ? linear->rows + first * weights->layout.rows : NULL;
        part.scattered = linear->scattered ? linear->scattered + first : NULL;
        nw_round_inputs(weights, nw_panel_count(part.tokens),
                        (nw_panels){nw_panel_at(linear->input, first / NW_PANEL, 0), linear->input.stride},
                        part.input);
        NW_TRY(run(&part, scratch));
    }
    return NW_OK;
}

nw_status nw_linear_run(const nw_linear *linear, const nw_scratch *scratch)
{
    if (linear->transposed || nw_inputs_of(&linear->layers->weights->layout) == NW_EXACT_INPUTS)
        return run(linear, scratch);
    nw_pool pool = {0};
    const nw_status status = run_on_rounded_inputs(linear, scratch, &pool);
    nw_pool_free(&pool);
    return status;
}
