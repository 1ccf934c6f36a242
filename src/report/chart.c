#include "report/chart.h"

#include <math.h>

enum { MOST_TICKS = 6, CROWDED_POINTS = 24 };

typedef struct {
    double low, high, step;
} axis;

/* 1, 2 or 5 times a power of ten. */
static double round_step(double span)
{
    double least = span / MOST_TICKS, power = pow(10, floor(log10(least)));
    return power * (least <= power ? 1 : least <= 2 * power ? 2 : least <= 5 * power ? 5 : 10);
}

static bool is_drawn(const nw_series *series, int64_t point)
{
    return series->x[point] >= 0 && series->x[point] < 1e30 && fabs(series->y[point]) < 1e30;
}

static void fit_axes(const nw_chart *chart, const nw_series *series, int count, axis *x, axis *y)
{
    double right = fmax(chart->x_most, 1), low = chart->y_from_zero ? 0 : NAN, high = low;
    for (const nw_series *line = series; line < series + count; line++)
        for (int64_t point = 0; point < line->count; point++)
            if (is_drawn(line, point)) {
                right = fmax(right, line->x[point]);
                low = fmin(low, line->y[point]);
                high = fmax(high, line->y[point]);
            }
    low = isnan(low) ? 0 : low;
    if (!(high - low > 1e-3 * fabs(low) + 1e-30))
        high = low + (fabs(low) > 1e-20 ? fabs(low) / 10 : 1);
    double step = round_step(high - low);
    *x = (axis){0, right, fmax(round_step(right), 1)};
    *y = (axis){floor(low / step) * step, ceil(high / step) * step, step};
}

static double percent_along(const axis *along, double value)
{
    return 100 * (value - along->low) / (along->high - along->low);
}

static int tick_count(const axis *along)
{
    return 1 + (int)((along->high - along->low) / along->step + 1e-6);
}

static void draw_axes(FILE *page, const nw_chart *chart, const axis *x, const axis *y)
{
    for (int tick = 0; tick < tick_count(y); tick++) {
        double value = y->low + tick * y->step, down = 100 - percent_along(y, value);
        fprintf(page, "<line x2=\"100%%\" y1=\"%.2f%%\" y2=\"%.2f%%\"/>", down, down);
        fprintf(page, "<text x=\"-8\" y=\"%.2f%%\" dy=\"4\" text-anchor=\"end\">%.4g</text>\n", down, value);
    }
    for (int tick = 0; tick < tick_count(x); tick++)
        fprintf(page, "<text x=\"%.2f%%\" y=\"100%%\" dy=\"18\" text-anchor=\"middle\">%g</text>\n",
                percent_along(x, tick * x->step), tick * x->step);
    fprintf(page, "<text x=\"-46\" y=\"-14\">%s</text>", chart->y_title);
    fprintf(page, "<text x=\"50%%\" y=\"100%%\" dy=\"36\" text-anchor=\"middle\">%s</text>\n",
            chart->x_title);
}

static void draw_series(FILE *page, const nw_series *series, bool dots, const axis *x, const axis *y)
{
    fprintf(page, "<g class=\"c%d%s\">", series->colour, series->count > CROWDED_POINTS ? " crowded" : "");
    fputs("<svg viewBox=\"0 0 100 100\" preserveAspectRatio=\"none\"><polyline points=\"", page);
    for (int64_t point = 0; point < series->count; point++)
        if (is_drawn(series, point))
            fprintf(page, "%.2f,%.2f ", percent_along(x, series->x[point]),
                    100 - percent_along(y, series->y[point]));
    fputs("\"/></svg>\n", page);
    for (int64_t point = 0; point < series->count && (dots || series->count == 1); point++) {
        if (!is_drawn(series, point))
            continue;
        fprintf(page, "<circle cx=\"%.2f%%\" cy=\"%.2f%%\" r=\"%d\"><title>",
                percent_along(x, series->x[point]), 100 - percent_along(y, series->y[point]),
                series->count > CROWDED_POINTS ? 2 : 3);
        nw_html_text(page, series->name);
        fprintf(page, " at %g: %.4g</title></circle>\n", series->x[point], series->y[point]);
    }
    fputs("</g>\n", page);
}

void nw_chart_key(FILE *page, int colour, const char *name)
{
    fprintf(page, "<i class=\"key c%d\"></i>", colour);
    nw_html_text(page, name);
}

void nw_chart_draw(FILE *page, const nw_chart *chart, const nw_series *series, int count)
{
    axis x, y;
    fit_axes(chart, series, count, &x, &y);
    fprintf(page, "<figure><div class=\"plot\"><svg role=\"img\" aria-label=\"%s against %s\">\n",
            chart->y_title, chart->x_title);
    draw_axes(page, chart, &x, &y);
    for (int i = 0; i < count; i++)
        draw_series(page, &series[i], chart->dots, &x, &y);
    fputs("</svg></div><ul class=\"legend\">", page);
    for (int i = 0; i < count; i++) {
        fputs("<li>", page);
        nw_chart_key(page, series[i].colour, series[i].name);
        fputs("</li>", page);
    }
    fputs("</ul></figure>\n", page);
}
