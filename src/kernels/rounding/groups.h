/* One group of columns: rounding it on a given line, and finding a good line for it. */
#pragma once

#include "kernels/rounding/codes.h"

/* A code c stands for step * c - offset. */
typedef struct {
    vector step, offset;
} line;

typedef struct {
    const nw_block_format *format;
    const code_table *table;
    const vector *values; /* [format->group] */
    const float *weights;
    const float *feedback; /* NULL, or the group's square on the diagonal; its rows are a block apart */
} group;

static inline line choose_line(vector error, vector least, line candidate, line best)
{
    return (line){where_less(error, least, candidate.step, best.step),
                  where_less(error, least, candidate.offset, best.offset)};
}

/* Gives the codes, and the errors that they were rounded with. Returns the weighted sum of their squares. */
SPECIALIZED vector round_as(code_kind kind, const group *part, line on, vector *restrict codes,
                            vector *restrict errors)
{
    const int width = part->format->group, run = run_length(kind);
    const vector inverse = quotient(splat(1), on.step);
    const vector *values = part->feedback ? errors : part->values;
    vector sum = splat(0);
    if (part->feedback)
        memcpy(errors, part->values, (size_t)width * sizeof *errors);
    for (int first = width - run; first >= 0; first -= run) {
        vector targets[SIGN_RUN];
        for (int k = 0; k < run; k++)
            targets[k] = (values[first + k] + on.offset) * inverse;
        nearest_codes(kind, part->table, targets, part->weights + first, codes + first);
        for (int j = first; j < first + run; j++) {
            const vector error = values[j] - (on.step * codes[j] - on.offset);
            errors[j] = error;
            sum += part->weights[j] * error * error;
            if (!part->feedback)
                continue;
            const float *shares = part->feedback + (ptrdiff_t)j * part->format->block;
#pragma GCC unroll 4
            for (int k = first - 1; k >= 0; k--)
                errors[k] += shares[k] * error;
        }
    }
    return sum;
}

static vector round_group(const group *part, line on, vector *codes, vector *errors)
{
    const nw_block_format *format = part->format;
    if (format->grid)
        return format->grid->dim == 8 ? round_as(GRID_OF_8, part, on, codes, errors)
                                      : round_as(GRID_OF_4, part, on, codes, errors);
    return format->levels ? round_as(LEVEL_CODES, part, on, codes, errors)
                          : round_as(WHOLE_CODES, part, on, codes, errors);
}

/* Weighted sums over a group, of its values x and its codes c. */
typedef struct {
    float weight;
    vector x, xx, c, cc, xc;
} group_sums;

/* A line, the error that it gives at most, and the sums of the codes that it was fitted to. */
typedef struct {
    line best;
    vector error, c, cc;
    float weight;
} fit;

/* Rounds on `start`, moves the line to the least squares of those codes, and keeps it if it is the best yet. */
static void try_line(const group *part, group_sums sums, line start, fit *found)
{
    vector codes[NW_MAX_BLOCK], errors[NW_MAX_BLOCK];
    vector error = round_group(part, start, codes, errors), by_code = splat(0), by_one = splat(0);
    for (int j = 0; j < part->format->group; j++) {
        vector weighted = part->weights[j] * codes[j];
        sums.c += weighted;
        sums.cc += weighted * codes[j];
        by_code += weighted * errors[j];
        by_one += part->weights[j] * errors[j];
    }
    /* The moves of the step and of the offset, which must not turn negative. */
    line move = {quotient(by_code, sums.cc), splat(0)};
    if (part->format->most_min) {
        vector mean_code = sums.c / sums.weight;
        vector spread = sums.cc - mean_code * sums.c;
        vector step = where_less(1e-5F * sums.cc, spread, quotient(by_code - mean_code * by_one, spread), splat(0));
        vector offset = maximum(step * mean_code - by_one / sums.weight, -start.offset);
        move = (line){quotient(by_code + offset * sums.c, sums.cc), offset};
    }
    error -= move.step * (2 * by_code - move.step * sums.cc + 2 * move.offset * sums.c) -
             move.offset * (2 * by_one + move.offset * sums.weight);
    line moved = {start.step + move.step, start.offset + move.offset};
    found->best = choose_line(error, found->error, moved, found->best);
    found->c = where_less(error, found->error, sums.c, found->c);
    found->cc = where_less(error, found->error, sums.cc, found->cc);
    found->error = minimum(error, found->error);
}

static inline float between(float least, float most, int index, int count)
{
    return least + (most - least) * (float)index / (float)(count - 1);
}

/* The loss has a local minimum for every set of codes, so the search starts from many lines, which put the
 * group's extremes at and about the extreme codes. It ignores the feedback. */
static fit fit_group(const group *with_feedback)
{
    const nw_block_format *format = with_feedback->format;
    group part = *with_feedback;
    part.feedback = NULL;
    group_sums sums = {0};
    vector lowest = splat(0), highest = splat(0);
    for (int j = 0; j < format->group; j++) {
        lowest = minimum(part.values[j], lowest);
        highest = maximum(part.values[j], highest);
        sums.weight += part.weights[j];
        sums.xx += part.weights[j] * part.values[j] * part.values[j];
    }
    const float least = (float)format->least_code, most = (float)format->most_code;
    const vector largest = maximum(highest, -lowest), extreme = where_less(-lowest, highest, highest, lowest);
    fit found = {.error = splat(INFINITY), .weight = sums.weight};
    if (format->most_min) {
        const int ENDS = TUNE(0, 4);
        const vector unit = (highest - lowest) / most;
        found.best = (line){unit, -lowest};
        for (int end = 0; end < ENDS * ENDS; end++) {
            const float low_cut = between(TUNE(1, -0.3), TUNE(2, 0.6), end % ENDS, ENDS);
            const float high_cut = between(TUNE(1, -0.3), TUNE(2, 0.6), end / ENDS, ENDS);
            try_line(&part, sums, (line){unit * (1 - (low_cut + high_cut) / most), maximum(-lowest - low_cut * unit, splat(0))}, &found);
        }
    } else if (format->grid) {
        const int starts = TUNE(3, 6);
        const vector typical = square_root(sums.xx / sums.weight);
        found.best.step = largest / most;
        vector base = square_root(typical * largest) / most;
        for (int start = 0; start < starts; start++)
            try_line(&part, sums, (line){base * between(TUNE(4, 1.2), TUNE(5, 2.2), start, starts), splat(0)}, &found);
    } else {
        /* In units of the spacing of the outermost codes. */
        const float spacing = format->levels ? (float)(format->levels[1] - format->levels[0]) : 1;
        const int starts = TUNE(6, 12);
        const vector reach = format->positive_scale ? maximum(highest / most, lowest / least) : extreme / least;
        found.best.step = reach;
        for (int start = 0; start < starts; start++)
            try_line(&part, sums, (line){reach * (least / (least - spacing * between(TUNE(7, -1), TUNE(8, 1.2), start, starts))), splat(0)}, &found);
        for (int start = 0; !format->positive_scale && start < TUNE(9, 6); start++)
            try_line(&part, sums, (line){extreme / (most + spacing * between(TUNE(10, -0.5), TUNE(11, 0.8), start, TUNE(9, 6))), splat(0)}, &found);
    }
    for (int again = 0; again < TUNE(12, 1); again++)
        try_line(&part, sums, found.best, &found);
    return found;
}
