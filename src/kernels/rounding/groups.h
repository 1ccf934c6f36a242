/* One group of columns: rounding it on a given line, and finding a good line for it. */
#pragma once

#include "kernels/rounding/codes.h"

/* A code c stands for step * c - offset. */
typedef struct {
    vector step, offset;
} line;

/* Room for the codes and errors of a line that is being tried. */
typedef struct {
    vector codes[NW_MAX_BLOCK], errors[NW_MAX_BLOCK];
} trial;

typedef struct {
    trial *trial;
    const nw_block_format *format;
    const code_table *table;
    const vector *values; /* [format->group] */
    const float *weights;
    const float *feedback; /* NULL, or the group's square on the diagonal; its rows are a block apart */
    const vector *kept;    /* NULL, or [format->group], as in nw_rounding */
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
        if (run == 1 && part->kept)
            codes[first] *= part->kept[first];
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
    if (format->has_e4m3_codes)
        return round_as(E4M3_CODES, part, on, codes, errors);
    return format->levels ? round_as(LEVEL_CODES, part, on, codes, errors)
                          : round_as(WHOLE_CODES, part, on, codes, errors);
}

/* A line, the error that it gives at most, and the weighted sums of 1, of the codes that it was fitted to,
 * and of their squares. */
typedef struct {
    line best;
    vector error, c, cc;
    float weight;
} fit;

/* Rounds on `start`, moves the line to the least squares of those codes, and keeps it if it is the best yet.
 */
static void try_line(const group *part, line start, fit *found)
{
    vector *codes = part->trial->codes, *errors = part->trial->errors;
    vector error = round_group(part, start, codes, errors), by_code = splat(0), by_one = splat(0),
           c = splat(0), cc = splat(0);
    for (int j = 0; j < part->format->group; j++) {
        vector weighted = part->weights[j] * codes[j];
        c += weighted;
        cc += weighted * codes[j];
        by_code += weighted * errors[j];
        by_one += part->weights[j] * errors[j];
    }
    /* The moves of the step and of the offset, which must not turn negative. */
    line move = {quotient(by_code, cc), splat(0)};
    if (part->format->most_min) {
        vector mean_code = c / found->weight;
        vector spread = cc - mean_code * c;
        vector step =
            where_less(1e-5F * cc, spread, quotient(by_code - mean_code * by_one, spread), splat(0));
        vector offset = maximum(step * mean_code - by_one / found->weight, -start.offset);
        move = (line){quotient(by_code + offset * c, cc), offset};
    }
    error -= move.step * (2 * by_code - move.step * cc + 2 * move.offset * c) -
             move.offset * (2 * by_one + move.offset * found->weight);
    line moved = {start.step + move.step, start.offset + move.offset};
    found->best = choose_line(error, found->error, moved, found->best);
    found->c = where_less(error, found->error, c, found->c);
    found->cc = where_less(error, found->error, cc, found->cc);
    found->error = minimum(error, found->error);
}

static inline float between(float least, float most, int index, int count)
{
    return least + (most - least) * (float)index / (float)(count - 1);
}

/* Where a search starts. The loss has a local minimum for every set of codes, so it tries many lines, which
 * put the group's extremes about the extreme codes: `cut` is how many codes' spacings they lie beyond those.
 * With few codes it pays to clip, and with many to leave room, since some looser line will happen to fit
 * well. The ranges and counts are where the error stopped falling, on DistilGPT-2. */
typedef struct {
    vector lowest, highest; /* with 0 among the values */
    vector typical;         /* the weighted root mean square */
} extremes;

static void try_offset_lines(const group *part, extremes seen, fit *found)
{
    const float most = (float)part->format->most_code, loosest = -most / 16, tightest = 0.7F;
    const int cuts = most > 3 ? 5 : 3;
    const vector spacing = (seen.highest - seen.lowest) / most;
    found->best = (line){spacing, -seen.lowest};
    for (int both = 0; both < cuts * cuts; both++) {
        const float low_cut = between(loosest, tightest, both % cuts, cuts);
        const float high_cut = between(loosest, tightest, both / cuts, cuts);
        try_line(part,
                 (line){spacing * (1 - (low_cut + high_cut) / most),
                        maximum(-seen.lowest - low_cut * spacing, splat(0))},
                 found);
    }
}

/* A grid has few points with large coordinates, so the typical value matters as much as the largest. */
static void try_grid_lines(const group *part, extremes seen, fit *found)
{
    const bool has_three_levels = part->format->grid->level_count == 3;
    const int starts = has_three_levels ? 3 : 8;
    const vector middle = square_root(seen.typical * maximum(seen.highest, -seen.lowest));
    found->best.step = middle / (float)part->format->most_code;
    const vector unit = found->best.step;
    for (int start = 0; start < starts; start++)
        try_line(part, (line){unit * between(1, has_three_levels ? 1.5F : 2.2F, start, starts), splat(0)},
                 found);
}

static void try_symmetric_lines(const group *part, extremes seen, fit *found)
{
    const nw_block_format *format = part->format;
    const float least = (float)format->least_code, most = (float)format->most_code;
    const float spacing = format->levels ? (float)(format->levels[1] - format->levels[0]) : 1;
    const float loosest = -fminf(fmaxf(-least / spacing / 5, 1), 6);
    const float tightest = format->group > 32 ? 3 : least < -16 ? 1 : 2;
    const int starts = format->levels ? 10 : (int)((tightest - loosest) * 3) + 1;
    /* A negative step turns the codes round, so that the larger extreme gets the longer side. */
    const vector extreme = where_less(-seen.lowest, seen.highest, seen.highest, seen.lowest);
    const vector step =
        format->positive_scale ? maximum(seen.highest / most, seen.lowest / least) : extreme / least;
    found->best.step = step;
    for (int start = 0; start < starts; start++) {
        const float cut = spacing * between(loosest, tightest, start, starts);
        try_line(part, (line){step * (least / (least - cut)), splat(0)}, found);
        /* Uneven levels are another set of codes when turned round. */
        if (format->levels)
            try_line(part, (line){extreme / (most + cut), splat(0)}, found);
    }
}

/* The best line for a group alone, without its feedback. */
static fit fit_group(const group *with_feedback)
{
    const nw_block_format *format = with_feedback->format;
    group part = *with_feedback;
    part.feedback = NULL;
    fit found = {.error = splat(INFINITY)};
    extremes seen = {0};
    for (int j = 0; j < format->group; j++) {
        seen.lowest = minimum(part.values[j], seen.lowest);
        seen.highest = maximum(part.values[j], seen.highest);
        seen.typical += part.weights[j] * part.values[j] * part.values[j];
        found.weight += part.weights[j];
    }
    seen.typical = square_root(seen.typical / found.weight);
    (format->most_min ? try_offset_lines
     : format->grid   ? try_grid_lines
                      : try_symmetric_lines)(&part, seen, &found);
    if (!format->grid)
        try_line(&part, found.best, &found);
    return found;
}
