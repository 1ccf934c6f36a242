/* The plot stands alone as a picture, so it has its own background and uses no style sheet. Its coordinates
 * are whole numbers, which no locale changes. */
#include <math.h>
#include <stdlib.h>

#include "base/log.h"
#include "commands/quantize/card.h"
#include "parse/fields.h"

enum { WIDTH = 720, HEIGHT = 420, LEFT = 80, RIGHT = 630, TOP = 30, BOTTOM = 360, MOST_SIZE_TICKS = 6 };

/* A logarithmic axis has no place for 0. */
#define LEAST_KL 1e-7

typedef struct {
    double first_size, last_size, size_step; /* bytes */
    int first_power, last_power;             /* of ten, of the KL divergence */
} axes;

static double size_of(const json_t *row)
{
    return json_number_value(json_object_get(row, "bytes"));
}

static double power_of(const json_t *row)
{
    return log10(fmin(fmax(json_number_value(json_object_get(row, "kl")), LEAST_KL), 1 / LEAST_KL));
}

static axes choose_axes(const json_t *rows)
{
    const double least = size_of(json_array_get(rows, 0)),
                 most = size_of(json_array_get(rows, json_array_size(rows) - 1));
    double lowest = power_of(json_array_get(rows, 0)), highest = lowest;
    for (size_t at = 1; at < json_array_size(rows); at++) {
        lowest = fmin(lowest, power_of(json_array_get(rows, at)));
        highest = fmax(highest, power_of(json_array_get(rows, at)));
    }
    const double step =
        exp2(ceil(log2(fmax(fmax(most - least, most / 4), MOST_SIZE_TICKS) / MOST_SIZE_TICKS)));
    return (axes){floor(least / step) * step, (floor(most / step) + 1) * step, step, (int)floor(lowest),
                  (int)floor(highest) + 1};
}

static int x_of(const axes *scale, double size)
{
    return LEFT +
           (int)lround((RIGHT - LEFT) * (size - scale->first_size) / (scale->last_size - scale->first_size));
}

static int y_of(const axes *scale, double power)
{
    return BOTTOM - (int)lround((BOTTOM - TOP) * (power - scale->first_power) /
                                (scale->last_power - scale->first_power));
}

static void draw_axes(FILE *picture, const axes *scale)
{
    for (int power = scale->first_power; power <= scale->last_power; power++)
        for (int multiple = 1; multiple <= (power < scale->last_power ? 3 : 1); multiple += 2) {
            const int y = y_of(scale, power + log10(multiple));
            fprintf(picture,
                    "<path d='M%d %dH%d' stroke='#ddd'/><text x='%d' y='%d' text-anchor='end'>%g</text>\n",
                    LEFT, y, RIGHT, LEFT - 8, y + 4, multiple * pow(10, power));
        }
    for (int tick = 0; scale->first_size + tick * scale->size_step <= scale->last_size; tick++) {
        const double size = scale->first_size + tick * scale->size_step;
        fprintf(picture,
                "<path d='M%d %dV%d' stroke='#ddd'/><text x='%d' y='%d' text-anchor='middle'>%s</text>\n",
                x_of(scale, size), TOP, BOTTOM, x_of(scale, size), BOTTOM + 20,
                nw_bytes_text((int64_t)size).text);
    }
    fprintf(picture,
            "<text x='%d' y='%d' text-anchor='middle'>size</text>\n"
            "<text transform='translate(18 %d) rotate(-90)' text-anchor='middle'>KL divergence, nats a "
            "token</text>\n",
            (LEFT + RIGHT) / 2, BOTTOM + 45, (TOP + BOTTOM) / 2);
}

void nw_draw_shelf_plot(FILE *picture, const json_t *rows)
{
    enum { LINE = 14, LABEL_WIDTH = 70 };
    const axes scale = choose_axes(rows);
    fprintf(picture,
            "<svg xmlns='http://www.w3.org/2000/svg' width='%d' height='%d' viewBox='0 0 %d %d' "
            "font-family='sans-serif' "
            "font-size='13' fill='#222'>\n<rect width='%d' height='%d' fill='#fff'/>\n",
            WIDTH, HEIGHT, WIDTH, HEIGHT, WIDTH, HEIGHT);
    draw_axes(picture, &scale);
    int last_x = -LABEL_WIDTH, last_label = 0;
    for (size_t at = 0; at < json_array_size(rows); at++) {
        const json_t *row = json_array_get(rows, at);
        const int x = x_of(&scale, size_of(row)), y = y_of(&scale, power_of(row));
        const bool collides = x - last_x < LABEL_WIDTH && abs(y - 6 - last_label) < LINE;
        last_x = x;
        last_label = collides ? last_label + LINE : y - 6;
        /* The record's names hold no markup. */
        fprintf(picture, "<circle cx='%d' cy='%d' r='5' fill='%s'/><text x='%d' y='%d'>%s</text>\n", x, y,
                nw_field_is(row, "format", nw_gguf_format.tag) ? "#0072b2" : "#d55e00", x + 8, last_label,
                nw_field_string(row, "quant"));
    }
    fputs("</svg>\n", picture);
}
