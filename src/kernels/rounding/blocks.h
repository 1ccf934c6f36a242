/* Rounding a block of LANES rows: its floating-point scales first, then each group's integer step and minimum
 * with its codes, and last the scales again by least squares. */
#pragma once

#include "base/numbers.h"
#include "base/thread_buffer.h"
#include "kernels/rounding/groups.h"

typedef struct {
    const nw_rounding *rounding;
    code_table table;
    vector scale, min_scale;
    vector steps[NW_MAX_BLOCK_GROUPS], mins[NW_MAX_BLOCK_GROUPS];
    vector values[NW_MAX_BLOCK]; /* with what has been fed to them; once rounded, their errors */
    vector codes[NW_MAX_BLOCK];
    vector kept[NW_MAX_BLOCK];
    trial trial;
} block;

_Static_assert(sizeof(block) <= NW_THREAD_BUFFER_BYTES, "a block fits the buffer");

/* The nearest number of the type. NaN gives 0. */
static inline vector storable(vector x, nw_dtype type)
{
    const float largest = type == NW_F16 ? 65504 : 1e30F;
    const uint32_t dropped = type == NW_F16 ? 13 : type == NW_BF16 ? 16 : 0;
    const words sign = bits_of(x) & 0x80000000U;
    vector size = clamp(magnitude(x), 0, largest);
    vector rounded = from_bits((bits_of(size) + (1U << dropped >> 1)) >> dropped << dropped);
    /* Adding 0.5 leaves a subnormal f16 in its units of 2^-24. */
    if (type == NW_F16)
        rounded = where_less(size, splat(0x1p-14F), (size + 0.5F) - 0.5F, rounded);
    return where_less(splat(0), rounded, from_bits(bits_of(rounded) | sign), splat(0));
}

static inline group group_of(block *work, int index)
{
    const nw_rounding *rounding = work->rounding;
    const ptrdiff_t first = (ptrdiff_t)index * rounding->format->group;
    return (group){&work->trial,
                   rounding->format,
                   &work->table,
                   work->values + first,
                   rounding->weights + first,
                   rounding->feedback ? rounding->feedback + first * (rounding->format->block + 1) : NULL,
                   rounding->kept ? work->kept + first : NULL};
}

static inline line line_of(const block *work, vector step, vector min)
{
    const nw_block_format *format = work->rounding->format;
    return (line){work->scale * ((step + format->step_offset) * format->step_unit), work->min_scale * min};
}

/* The unit of which whole multiples, plus `shift`, come nearest to `wanted`, each weighed by `costs`. */
static vector choose_unit(int groups, const vector *wanted, const vector *costs, int least, int most,
                          float shift)
{
    enum { TRIES = 12 };
    vector extreme = splat(0);
    for (int g = 0; g < groups; g++)
        extreme =
            where_less(magnitude(extreme), least < 0 ? magnitude(wanted[g]) : wanted[g], wanted[g], extreme);
    const float end = (float)(least < 0 ? least : most) + shift;
    vector best = extreme / end, best_error = splat(INFINITY);
    for (int try = 0; try < TRIES; try++) {
        const vector unit = extreme / (end + (end < 0 ? -1.0F : 1.0F) * between(-2.5F, 0.5F, try, TRIES));
        const vector inverse = quotient(splat(1), unit);
        vector error = splat(0);
        for (int g = 0; g < groups; g++) {
            vector multiple = nearest_integer(clamp(wanted[g] * inverse - shift, (float)least, (float)most));
            vector miss = wanted[g] - unit * (multiple + shift);
            error += costs[g] * miss * miss;
        }
        best = where_less(error, best_error, unit, best);
        best_error = minimum(error, best_error);
    }
    return best;
}

static void choose_scales(block *work, int groups, const fit *fits)
{
    const nw_block_format *format = work->rounding->format;
    vector wanted[NW_MAX_BLOCK_GROUPS], costs[NW_MAX_BLOCK_GROUPS];
    for (int g = 0; g < groups; g++) {
        wanted[g] = fits[g].best.step / format->step_unit;
        costs[g] = fits[g].cc;
    }
    work->scale = storable(
        choose_unit(groups, wanted, costs, format->least_step, format->most_step, format->step_offset),
        format->scale_type);
    for (int g = 0; g < groups; g++) {
        wanted[g] = fits[g].best.offset;
        costs[g] = splat(fits[g].weight);
    }
    work->min_scale = format->most_min ? storable(choose_unit(groups, wanted, costs, 0, format->most_min, 0),
                                                  format->scale_type)
                                       : splat(0);
}

/* Tries the integer steps and minimums about a group's fit, each by rounding on it. */
static void choose_step(block *work, int index, const fit *near)
{
    const nw_block_format *format = work->rounding->format;
    const group part = group_of(work, index);
    const int steps = part.feedback ? 5 : 3, mins = format->most_min ? 3 : 1;
    const vector middle = quotient(near->best.step, work->scale * format->step_unit) - format->step_offset;
    vector least = splat(INFINITY), codes[NW_GGUF_BLOCK], errors[NW_GGUF_BLOCK];
    work->steps[index] = work->mins[index] = splat(0);
    for (int i = 0; i < steps; i++) {
        const vector step = nearest_integer(clamp(middle + ((float)i - 0.5F * (float)(steps - 1)),
                                                  (float)format->least_step, (float)format->most_step));
        /* The offset that keeps the group's mean where it was. */
        const vector offset = near->best.offset +
                              (line_of(work, step, splat(0)).step - near->best.step) * near->c / near->weight;
        for (int k = 0; k < mins; k++) {
            const vector min = nearest_integer(
                clamp(quotient(offset, work->min_scale) + ((float)k - 0.5F * (float)(mins - 1)), 0,
                      (float)format->most_min));
            const vector error = round_group(&part, line_of(work, step, min), codes, errors);
            work->steps[index] = where_less(error, least, step, work->steps[index]);
            work->mins[index] = where_less(error, least, min, work->mins[index]);
            least = minimum(error, least);
        }
    }
}

/* A block of one group takes its fit as it is; with feedback, the best of the scales about it. */
static void choose_only_scale(block *work, const fit *near)
{
    const nw_block_format *format = work->rounding->format;
    const group part = group_of(work, 0);
    const int tries = part.feedback ? 12 : 0;
    const float spacing = format->levels ? 0.125F : 2 / (float)(format->most_code - format->least_code);
    line best = {storable(near->best.step, format->scale_type),
                 storable(near->best.offset, format->scale_type)};
    vector *codes = work->trial.codes, *errors = work->trial.errors;
    vector least = tries ? round_group(&part, best, codes, errors) : splat(0);
    for (int try = 0; try < tries; try++) {
        const float factor = 1 + spacing * between(-0.6F, 0.8F, try, tries);
        const line candidate = {storable(near->best.step * factor, format->scale_type),
                                storable(near->best.offset * factor, format->scale_type)};
        const vector error = round_group(&part, candidate, codes, errors);
        best = choose_line(error, least, candidate, best);
        least = minimum(error, least);
    }
    work->scale = best.step;
    work->min_scale = best.offset;
    work->steps[0] = splat(1);
    work->mins[0] = splat((float)format->most_min);
}

/* Adds the feedback of columns [first, end) of `x` to the columns before `before`. */
static void feed_back(const nw_rounding *rounding, vector *x, int first, int end, int before)
{
    enum { HELD = 8 };
    const ptrdiff_t stride = rounding->format->block;
    int k = 0;
    for (; k + HELD <= before; k += HELD) {
        vector sums[HELD];
        memcpy(sums, x + k, sizeof sums);
        for (int j = first; j < end; j++)
#pragma GCC unroll 8
            for (int i = 0; i < HELD; i++)
                sums[i] += rounding->feedback[j * stride + k + i] * x[j];
        memcpy(x + k, sums, sizeof sums);
    }
    for (; k < before; k++)
        for (int j = first; j < end; j++)
            x[k] += rounding->feedback[j * stride + k] * x[j];
}

/* What a change of the block's values by `x` changes the errors by. */
static void pass_through_feedback(const nw_rounding *rounding, vector *x)
{
    const int run = rounding->format->grid ? SIGN_RUN : 1;
    for (int end = rounding->format->block; rounding->feedback && end > 0; end -= SIGN_RUN) {
        const int first = (int)nw_max(end - SIGN_RUN, 0);
        for (int j = end - 1; run == 1 && j > first; j--)
            for (int k = first; k < j; k++)
                x[k] += rounding->feedback[(ptrdiff_t)j * rounding->format->block + k] * x[j];
        feed_back(rounding, x, first, end, first);
    }
}

/* With every integer fixed, the values are linear in the two scales, so least squares gives the best. */
static void refit_scales(block *work)
{
    const nw_rounding *rounding = work->rounding;
    const nw_block_format *format = rounding->format;
    vector *by_scale = work->trial.codes, *by_min = work->trial.errors;
    for (int g = 0, j = 0; j < format->block; g++)
        for (const int end = j + format->group; j < end; j++) {
            by_scale[j] = (work->steps[g] + format->step_offset) * format->step_unit * work->codes[j];
            by_min[j] = -work->mins[g];
        }
    pass_through_feedback(rounding, by_scale);
    if (format->most_min)
        pass_through_feedback(rounding, by_min);
    vector ss = splat(0), sm = splat(0), mm = splat(0), se = splat(0), me = splat(0);
    for (int j = 0; j < format->block; j++) {
        const vector s = rounding->weights[j] * by_scale[j], m = rounding->weights[j] * by_min[j];
        ss += s * by_scale[j];
        sm += s * by_min[j];
        mm += m * by_min[j];
        se += s * work->values[j];
        me += m * work->values[j];
    }
    const vector share = quotient(sm, ss), rest = mm - share * sm;
    const vector min_scale =
        storable(work->min_scale + where_less(1e-4F * mm, rest, quotient(me - share * se, rest), splat(0)),
                 format->scale_type);
    const vector min_move = min_scale - work->min_scale;
    const vector scale = storable(work->scale + quotient(se - min_move * sm, ss), format->scale_type);
    const vector move = scale - work->scale;
    vector gain = move * (2 * se - move * ss - 2 * min_move * sm) + min_move * (2 * me - min_move * mm);
    if (format->positive_scale)
        gain = where_less(scale, splat(0), splat(0), gain);
    work->scale = where_less(splat(0), gain, scale, work->scale);
    work->min_scale = where_less(splat(0), gain, min_scale, work->min_scale);
}

/* Tries every scale of one byte from one that clips the peak a little, to one that leaves out the two highest
 * codes. With feedback, each is judged by the block's whole square of the Hessian. */
static vector choose_byte_scale(block *work, const group *part, vector unit)
{
    const bool is_e4m3 = part->format->scale_kind == NW_E4M3_SCALES;
    vector peak = splat(0), least = splat(INFINITY);
    for (int j = 0; j < part->format->group; j++)
        peak = maximum(magnitude(part->values[j]), peak);
    const vector fitting = peak / (float)part->format->most_code;
    vector scale = is_e4m3 ? maximum(nearest_e4m3(0.75F * fitting / unit), splat(0x1p-9F))
                           : from_bits(bits_of(clamp(0.7F * fitting, 0x1p-96F, 0x1p100F)) & 0x7F800000U);
    vector best = scale;
    for (int try = 0; try < (is_e4m3 ? 12 : 3); try++) {
        const vector error =
            round_group(part, (line){scale * unit, splat(0)}, work->trial.codes, work->trial.errors);
        best = where_less(error, least, scale, best);
        least = minimum(error, least);
        /* Neighbours in e4m3 are a sixteenth to an eighth apart, or else 2^-9. */
        scale = is_e4m3 ? nearest_e4m3(maximum(scale * 1.094F, scale + 0x1p-9F)) : 2 * scale;
    }
    return best * unit;
}

static void round_unfitted_block(block *work, vector given)
{
    const group part = group_of(work, 0);
    work->scale = part.format->scale_kind == NW_GIVEN_SCALES ? given : choose_byte_scale(work, &part, given);
    work->min_scale = work->mins[0] = splat(0);
    work->steps[0] = splat(1);
    (void)round_group(&part, (line){work->scale, splat(0)}, work->codes, work->trial.errors);
}

static void round_block(block *work)
{
    const nw_rounding *rounding = work->rounding;
    const int width = rounding->format->group, groups = rounding->format->block / width;
    fit fits[NW_MAX_BLOCK_GROUPS];
    for (int g = 0; g < groups; g++) {
        const group part = group_of(work, g);
        fits[g] = fit_group(&part);
    }
    if (groups > 1)
        choose_scales(work, groups, fits);
    for (int g = groups - 1; g >= 0; g--) {
        const group part = group_of(work, g);
        const int first = g * width;
        if (part.feedback && g < groups - 1)
            fits[g] = fit_group(&part);
        if (groups > 1)
            choose_step(work, g, &fits[g]);
        else
            choose_only_scale(work, &fits[g]);
        vector *errors = work->trial.errors;
        (void)round_group(&part, line_of(work, work->steps[g], work->mins[g]), work->codes + first, errors);
        memcpy(work->values + first, errors, (size_t)width * sizeof *errors);
        if (part.feedback)
            feed_back(rounding, work->values, first, first + width, first);
    }
    refit_scales(work);
}

/* Lanes past `rows` are zero. */
static void load_rows(int rows, int width, const float *values, int64_t stride, vector *columns)
{
    for (int first = 0; first < width; first += LANES) {
        vector square[LANES];
        const int count = (int)nw_min(LANES, width - first);
        for (int row = 0; row < LANES; row++)
            square[row] = row < rows ? load_few(values + row * stride + first, count) : splat(0);
        transpose_lanes(square);
        memcpy(columns + first, square, sizeof square);
    }
}

static void store_rows(const block *work, int rows, float *values, int64_t stride, nw_block_scales *scales,
                       int8_t *restrict codes)
{
    const nw_block_format *format = work->rounding->format;
    const int width = format->block, group_width = format->group;
    const bool has_e4m3_codes = format->has_e4m3_codes;
    for (int first = 0; first < width; first += LANES) {
        vector square[LANES];
        memcpy(square, work->codes + first, sizeof square);
        transpose_lanes(square);
        for (int row = 0; row < rows; row++)
            store_few(values + row * stride + first, nw_min(LANES, width - first), square[row]);
    }
    float scale[LANES], min_scale[LANES], steps[LANES], mins[LANES];
    store(scale, work->scale);
    store(min_scale, work->min_scale);
    for (int g = 0, first = 0; first < width; g++, first += group_width) {
        store(steps, work->steps[g]);
        store(mins, work->mins[g]);
        for (int row = 0; row < rows; row++) {
            scales[row].scale = scale[row];
            scales[row].min_scale = min_scale[row];
            scales[row].steps[g] = (int8_t)steps[row];
            scales[row].mins[g] = (int8_t)mins[row];
            const float step = nw_group_step(format, scale[row], (int)steps[row]),
                        offset = min_scale[row] * mins[row];
            float *restrict value = values + row * stride + first;
            for (int j = 0; j < group_width; j++) {
                codes[row * width + first + j] =
                    (int8_t)(has_e4m3_codes ? nw_e4m3_code(value[j]) : (int)value[j]);
                value[j] = step * value[j] - offset;
            }
        }
    }
}

static void round_blocks(const nw_rounding *rounding, int64_t rows, float *values, int64_t stride,
                         nw_block_scales *scales, int8_t *codes)
{
    const int width = rounding->format->block;
    block *work = nw_thread_buffer_take();
    work->rounding = rounding;
    arrange_codes(rounding->format, &work->table);
    /* The transposition reads whole squares. */
    memset(work->codes, 0, (size_t)nw_round_up(width, LANES) * sizeof *work->codes);
    for (int64_t row = 0; row < rows; row += LANES) {
        const int count = (int)nw_min(LANES, rows - row);
        load_rows(count, width, values + row * stride, stride, work->values);
        if (rounding->kept)
            load_rows(count, width, rounding->kept + row * stride, stride, work->kept);
        if (rounding->format->scale_kind == NW_FITTED_SCALES)
            round_block(work);
        else
            round_unfitted_block(work, rounding->given ? load_few(rounding->given + row, count) : splat(1));
        store_rows(work, count, values + row * stride, stride, scales + row, codes + row * width);
    }
    nw_thread_buffer_give_back(work);
}
