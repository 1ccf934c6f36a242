#include <math.h>

#include "base/numbers.h"
#include "report/sections.h"

enum { CURVE_POINTS = 24 };

static nw_status start_series(nw_pool *pool, const char *name, int colour, int64_t room, nw_series *series)
{
    *series = (nw_series){.name = name, .colour = colour};
    series->x = NW_NEW(pool, double, room);
    series->y = NW_NEW(pool, double, room);
    return nw_pool_status(pool);
}

static void add_point(nw_series *series, double x, double y)
{
    series->x[series->count] = x;
    series->y[series->count++] = y;
}

static void write_chart(FILE *page, const char *heading, const char *introduction, const nw_chart *chart,
                        const nw_series *series, int count)
{
    nw_html_section(page, heading, introduction);
    /* No chart has a colour twice. */
    for (int first = 0; first < count; first += NW_COLOURS)
        nw_chart_draw(page, chart, series + first, (int)nw_min(count - first, NW_COLOURS));
    fputs("</section>\n", page);
}

static nw_chart by_block(const nw_facts *facts, const char *y_title)
{
    return (nw_chart){"block", y_title, (double)facts->blocks - 1, .y_from_zero = true, .dots = true};
}

static nw_status start_kinds(const nw_facts *facts, nw_pool *pool, nw_series series[NW_MOST_KINDS])
{
    for (int kind = 0; kind < facts->kind_count; kind++)
        NW_TRY(start_series(pool, facts->kinds[kind], nw_kind_colour(kind), facts->row_count, &series[kind]));
    return NW_OK;
}

static nw_status write_allocation(FILE *page, const nw_facts *facts, nw_pool *pool)
{
    const json_t *allocation = json_object_get(facts->description, "allocation"),
                 *curve = json_object_get(allocation, "curve");
    if (!allocation)
        return NW_OK;
    nw_series series[NW_MOST_KINDS];
    NW_TRY(start_kinds(facts, pool, series));
    for (const nw_layer_facts *layer = facts->rows; layer < facts->rows + facts->row_count; layer++)
        add_point(&series[layer->kind], layer->block,
                  8 * (double)nw_layout_bytes(&layer->layout) / nw_layer_weights(layer));
    const nw_chart chart = by_block(facts, "bits per weight");
    write_chart(page, "Bits by layer",
                "Each tensor’s setting was chosen for what its error does to the model’s output.", &chart,
                series, facts->kind_count);

    const double bytes = nw_fact_number(json_object_get(allocation, "bytes"));
    const int shift = bytes >= 0x1p33 ? 30 : bytes >= 0x1p23 ? 20 : 10;
    NW_TRY(
        start_series(pool, "the best choice at each size", 0, (int64_t)json_array_size(curve), &series[0]));
    NW_TRY(start_series(pool, "this one", 1, 1, &series[1]));
    for (size_t at = 0; at < json_array_size(curve); at++) {
        const json_t *point = json_array_get(curve, at);
        add_point(&series[0], ldexp(nw_fact_number(json_array_get(point, 0)), -shift),
                  nw_fact_number(json_array_get(point, 1)));
    }
    add_point(&series[1], ldexp(bytes, -shift), nw_fact_number(json_object_get(allocation, "expected_kl")));
    write_chart(page, "Expected loss against size",
                "Projected from the gradients, and not measured: it shows what a size gains over another. "
                "<code>nowag eval --against</code> measures it.",
                &(nw_chart){shift == 30   ? "size, GiB"
                            : shift == 20 ? "size, MiB"
                                          : "size, KiB",
                            "KL divergence", .y_from_zero = true},
                series, 2);
    return NW_OK;
}

static nw_status write_errors(FILE *page, const nw_facts *facts, nw_pool *pool)
{
    nw_series series[NW_MOST_KINDS];
    NW_TRY(start_kinds(facts, pool, series));
    bool any = false;
    for (const nw_layer_facts *layer = facts->rows; layer < facts->rows + facts->row_count; layer++) {
        add_point(&series[layer->kind], layer->block, 100 * layer->error);
        any |= layer->error > 0;
    }
    nw_chart chart = by_block(facts, "relative error, %");
    if (any)
        write_chart(
            page, "Error by block",
            "Relative error is Σ <i>h</i> (<i>W</i> − <i>W</i>′)² over Σ <i>h</i> <i>W</i>², where <i>h</i> "
            "is each input’s energy on the calibration text.",
            &chart, series, facts->kind_count);
    return NW_OK;
}

enum { PASSES, LOSS }; /* the members of a step of history */

static double history_at(const json_t *history, size_t step, size_t member)
{
    return nw_fact_number(json_array_get(json_array_get(history, step), member));
}

/* Straight between the steps, and level before the first and after the last. */
static double loss_at(const json_t *history, double passes)
{
    size_t next = 0, last = json_array_size(history) - 1;
    while (next < last && history_at(history, next, PASSES) < passes)
        next++;
    double end = history_at(history, next, PASSES), loss = history_at(history, next, LOSS);
    if (next == 0 || end <= passes)
        return loss;
    double share = (end - passes) / (end - history_at(history, next - 1, PASSES));
    return loss + share * (history_at(history, next - 1, LOSS) - loss);
}

/* Each matrix has steps of its own, so the mean is taken at points that crowd towards the steep start. */
static void add_mean_history(const nw_facts *facts, int kind, nw_series *curve)
{
    const nw_layer_facts *end = facts->layers + facts->layer_count;
    double longest = 0, matrices = 0;
    for (const nw_layer_facts *layer = facts->layers; layer < end; layer++)
        if (layer->kind == kind && layer->history) {
            longest = fmax(longest, history_at(layer->history, json_array_size(layer->history) - 1, PASSES));
            matrices++;
        }
    for (int point = 0; point < CURVE_POINTS && matrices > 0; point++) {
        double passes = longest * pow(point / (CURVE_POINTS - 1.0), 1.5), sum = 0;
        for (const nw_layer_facts *layer = facts->layers; layer < end; layer++)
            sum += layer->kind == kind && layer->history ? loss_at(layer->history, passes) : 0;
        add_point(curve, passes, 100 * sum / matrices);
    }
}

static nw_status write_convergence(FILE *page, const nw_facts *facts, nw_pool *pool)
{
    nw_series series[NW_MOST_KINDS];
    int count = 0;
    for (int kind = 0; kind < facts->kind_count; kind++) {
        NW_TRY(start_series(pool, facts->kinds[kind], nw_kind_colour(kind), CURVE_POINTS, &series[count]));
        add_mean_history(facts, kind, &series[count]);
        count += series[count].count > 0;
    }
    if (count)
        write_chart(
            page, "K-means convergence",
            "The weighted loss on the normalized weights, as a share of their energy, in the mean over "
            "the blocks. The fast schedule starts on samples of the rows, so its early figures are rough.",
            &(nw_chart){"passes over the matrix", "loss, %", .dots = false}, series, count);
    return NW_OK;
}

static nw_status write_tuning(FILE *page, const nw_facts *facts, nw_pool *pool)
{
    nw_series series[2], *before = &series[0], *after = &series[1];
    NW_TRY(start_series(pool, "before tuning", NW_COLOURS - 1, facts->layer_count, before));
    NW_TRY(start_series(pool, "after tuning", 0, facts->layer_count, after));
    double gains = 0;
    for (const nw_layer_facts *layer = facts->layers; layer < facts->layers + facts->layer_count; layer++) {
        bool repeated = before->count && before->x[before->count - 1] == layer->block;
        if (repeated || isnan(layer->loss_before) || isnan(layer->loss_after))
            continue;
        add_point(before, layer->block, layer->loss_before);
        add_point(after, layer->block, layer->loss_after);
        gains += layer->loss_before > 0 ? 1 - layer->loss_after / layer->loss_before : 0;
    }
    if (!before->count)
        return NW_OK;
    char introduction[200];
    snprintf(
        introduction, sizeof introduction,
        "How far each block’s output is from the dense block’s, on the validation windows. Tuning took off "
        "%.3g%% in the mean.",
        100 * gains / (double)before->count);
    nw_chart chart = by_block(facts, "validation loss");
    write_chart(page, "Fine-tuning", introduction, &chart, series, 2);
    return NW_OK;
}

nw_status nw_write_curves(FILE *page, const nw_facts *facts)
{
    nw_pool pool = {0};
    nw_status status = write_allocation(page, facts, &pool);
    if (status == NW_OK)
        status = write_errors(page, facts, &pool);
    if (status == NW_OK)
        status = write_convergence(page, facts, &pool);
    if (status == NW_OK)
        status = write_tuning(page, facts, &pool);
    nw_pool_free(&pool);
    return status;
}
