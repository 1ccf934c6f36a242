#include "kernels/integer/operands.h"

#include <math.h>
#include <string.h>

#include "kernels/table.h"

void nw_panels_peaks(int64_t tokens, int64_t width, nw_panels panels, double *peaks)
{
    const int64_t at_once = nw_features_at_once(width);
    memset(peaks, 0, (size_t)width * sizeof *peaks);
#pragma omp parallel for schedule(static)
    for (int64_t first = 0; first < width; first += at_once)
        for (int64_t panel = 0; panel < nw_panel_count(tokens); panel++)
            nw_kernels()->integer.raise_peaks(nw_min(at_once, width - first), nw_panel_tokens(tokens, panel),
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

void nw_choose_exact_parts(product *work)
{
    const nw_linear *linear = work->linear;
    if (!linear->peaks)
        nw_panels_peaks(linear->tokens, work->inputs, linear->input, work->peaks);
    choose_exact(work, linear->peaks ? linear->peaks : work->peaks);
    set_factors(work);
    gather_exact_tokens(work);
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

void nw_round_tokens(const product *work, int64_t panel, float *scratch)
{
    rounding into = {.work = work, .side = &work->tokens, .panel = panel};
    into.turned = scratch;
    take_runs(&into, nw_panel_at(work->linear->input, panel, 0));
    finish_rounding(&into, NW_INTEGER_OFFSET);
}

static void take_weights(rounding *into, strip *rows, int64_t first, const float *run)
{
    const product *work = into->work;
    nw_kernels()->integer.add_exact(work->exact_tokens.count, nw_min(NW_TURN, work->inputs - first),
                                    work->exact_token_inputs + first * NW_PANEL, run, rows->of_exact_tokens);
    take_run(into, first, run);
}

/* The usual weights need no rows of f32 on the way. Returns how many inputs it took, which may be none. */
static int64_t take_bf16_weights(rounding *into, strip *rows, float *run)
{
    const nw_tensor *weights = rows->layer->weights;
    const int64_t inputs = into->work->inputs;
    if (weights->layout.encoding != NW_DENSE || weights->layout.dtype != NW_BF16 || rows->count < NW_PANEL ||
        !nw_dense()->widen_to_panel)
        return 0;
    const uint16_t *values = (const uint16_t *)weights->values + rows->first * inputs;
    int64_t first = 0;
    for (; first + NW_TURN <= inputs; first += NW_TURN) {
        for (int64_t done = 0; done < NW_TURN; done += NW_PANEL)
            nw_dense()->widen_to_panel(values + first + done, inputs, run + done * NW_PANEL);
        take_weights(into, rows, first, run);
    }
    return first;
}

void nw_round_weights(const product *work, strip *rows, int64_t panel, float *scratch)
{
    enum { STRIDE = NW_MAX_PATCH_COLUMNS / 2 + 16 };
    float *widened = scratch + work->depth * NW_PANEL;
    _Alignas(64) float run[NW_TURN * NW_PANEL] = {0};
    rounding into = {.work = work, .side = &work->weights, .panel = panel, .turned = scratch};
    int64_t cursors[NW_PANEL];
    const int64_t start = take_bf16_weights(&into, rows, run);
    for (int64_t first = start; first < work->inputs; first += NW_MAX_PATCH_COLUMNS / 2) {
        const int64_t count = nw_min(NW_MAX_PATCH_COLUMNS / 2, work->inputs - first);
        nw_widen_patch(rows->layer->weights, &(nw_patch){rows->first, rows->count, first, count, widened,
                                                         STRIDE, NW_PANEL, cursors, first > start});
        for (int64_t done = 0; done < count; done += NW_TURN) {
            nw_dense()->transpose(rows->count, nw_min(NW_TURN, count - done), widened + done, STRIDE, run,
                                  NW_PANEL);
            take_weights(&into, rows, first + done, run);
        }
    }
    hold_weights(&into);
}

void nw_round_transposed_weights(const product *work, int64_t first_strip, int64_t strips, strip *outputs,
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
