#include <math.h>

#include "report/sections.h"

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
    nw_chart_draw(page, chart, series, count);
    fputs("</section>\n", page);
}

static nw_chart by_block(const nw_facts *facts, const char *y_title)
{
    return (nw_chart){"block", y_title, (double)facts->blocks - 1, .y_from_zero = true, .dots = true};
}

static nw_status write_errors(FILE *page, const nw_facts *facts, nw_pool *pool)
{
    nw_series series[NW_COLOURS];
    for (int kind = 0; kind < facts->kind_count; kind++)
        NW_TRY(start_series(pool, facts->kinds[kind], kind, facts->layer_count, &series[kind]));
    bool any = false;
    for (const nw_layer_facts *layer = facts->layers; layer < facts->layers + facts->layer_count; layer++) {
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

/* `member` is 0 for the passes and 1 for the loss. */
static double history_at(const json_t *history, size_t step, size_t member)
{
    return nw_fact_number(json_array_get(json_array_get(history, step), member));
}

/* The layer of this kind that ended nearest to the kind's mean loss, or NULL. */
static const nw_layer_facts *typical_layer(const nw_facts *facts, int kind, nw_series *ends)
{
    double sum = 0;
    ends->count = 0;
    for (int64_t i = 0; i < facts->layer_count; i++) {
        const json_t *history = facts->layers[i].history;
        if (facts->layers[i].kind == kind && history) {
            add_point(ends, (double)i, history_at(history, json_array_size(history) - 1, 1));
            sum += ends->y[ends->count - 1];
        }
    }
    if (!ends->count)
        return NULL;
    int64_t nearest = 0;
    double mean = sum / (double)ends->count;
    for (int64_t i = 1; i < ends->count; i++)
        nearest = fabs(ends->y[i] - mean) < fabs(ends->y[nearest] - mean) ? i : nearest;
    return &facts->layers[(int64_t)ends->x[nearest]];
}

static nw_status write_convergence(FILE *page, const nw_facts *facts, nw_pool *pool)
{
    nw_series series[NW_COLOURS], ends;
    int count = 0;
    NW_TRY(start_series(pool, NULL, 0, facts->layer_count, &ends));
    for (int kind = 0; kind < facts->kind_count; kind++) {
        const nw_layer_facts *layer = typical_layer(facts, kind, &ends);
        if (!layer)
            continue;
        nw_series *curve = &series[count++];
        NW_TRY(start_series(pool, layer->name, kind, (int64_t)json_array_size(layer->history), curve));
        for (size_t step = 0; step < json_array_size(layer->history); step++)
            add_point(curve, history_at(layer->history, step, 0), 100 * history_at(layer->history, step, 1));
    }
    if (count)
        write_chart(page, "K-means convergence",
                    "The weighted loss on the normalized weights, as a share of their energy, for the most "
                    "typical matrix of each kind.",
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
    nw_status status = write_errors(page, facts, &pool);
    if (status == NW_OK)
        status = write_convergence(page, facts, &pool);
    if (status == NW_OK)
        status = write_tuning(page, facts, &pool);
    nw_pool_free(&pool);
    return status;
}
