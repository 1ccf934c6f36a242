/* The kernels of rows.h, on a tier's primitives. */
#pragma once

#include "kernels/dense/lanes/common.h"

/* A norm gives (x - mean) * scale, before its weight and bias. */
typedef struct {
    vector mean, scale;
} moments;

static inline moments measure(const nw_norm *norm, const float *x)
{
    int64_t width = norm->width;
    vector mean = splat(0);
    if (norm->kind == NW_LAYER_NORM) {
        for (int64_t i = 0; i < width; i += LANES)
            mean += load_up_to(x + i, width - i);
        mean = splat(sum_lanes(mean) / (float)width);
    }
    doubles squares = {0};
    for (int64_t i = 0; i < width; i += LANES)
        squares = add_lane_squares(keep_up_to(width - i, load_up_to(x + i, width - i) - mean), squares);
    return (moments){mean, splat((float)(1 / sqrt(sum_doubles(squares) / (double)width + norm->epsilon)))};
}

static inline vector standardize(moments of_row, const float *x, int64_t count)
{
    return (load_up_to(x, count) - of_row.mean) * of_row.scale;
}

static inline vector weight_at(const nw_norm *norm, int64_t first)
{
    return norm->weight ? load_up_to(norm->weight + first, norm->width - first) : splat(1);
}

static void normalize(const nw_norm *norm, const float *x, float *y)
{
    moments of_row = measure(norm, x);
    const float *bias = norm->bias;
    for (int64_t i = 0, left = norm->width; left > 0; i += LANES, left -= LANES) {
        vector value = standardize(of_row, x + i, left) * weight_at(norm, i);
        store_up_to(y + i, left, bias ? value + load_up_to(bias + i, left) : value);
    }
}

static void normalize_backward(const nw_norm *norm, const float *x, const float *y_gradient,
                               float *x_gradient, float *weight_gradient, float *bias_gradient)
{
    moments of_row = measure(norm, x);
    vector along_mean = splat(0), along_x = splat(0);
    for (int64_t i = 0, left = norm->width; left > 0; i += LANES, left -= LANES) {
        vector gradient = load_up_to(y_gradient + i, left), standard = standardize(of_row, x + i, left);
        if (weight_gradient) {
            store_up_to(weight_gradient + i, left,
                        multiply_add(gradient, standard, load_up_to(weight_gradient + i, left)));
            store_up_to(bias_gradient + i, left, gradient + load_up_to(bias_gradient + i, left));
        }
        gradient *= weight_at(norm, i);
        along_mean += gradient;
        along_x = multiply_add(gradient, standard, along_x);
    }
    along_mean = splat(norm->kind == NW_LAYER_NORM ? sum_lanes(along_mean) / (float)norm->width : 0);
    along_x = splat(sum_lanes(along_x) / (float)norm->width);
    for (int64_t i = 0, left = norm->width; left > 0; i += LANES, left -= LANES) {
        vector gradient = load_up_to(y_gradient + i, left) * weight_at(norm, i);
        store_up_to(x_gradient + i, left,
                    (gradient - along_mean - standardize(of_row, x + i, left) * along_x) * of_row.scale);
    }
}

/* Every activation but the sigmoid is x times a share that rises from 0. */
typedef struct {
    vector value, slope;
} share;

SPECIALIZED share logistic(vector argument, vector argument_slope)
{
    vector small = exp_negative(-maximum(-argument, argument));
    vector inverse = splat(1) / (splat(1) + small);
    return (share){where_less(argument, splat(0), small * inverse, inverse),
                   small * inverse * inverse * argument_slope};
}

/* The normal distribution function, within 1e-7, by formula 7.1.26 of Abramowitz and Stegun. */
SPECIALIZED share normal_distribution(vector x)
{
    vector bell = exp_negative(x * x * splat(-0.5F));
    vector t = splat(1) / multiply_add(maximum(-x, x), splat(0.3275911F * 0.70710678F), splat(1));
    vector series = multiply_add(t, splat(1.061405429F), splat(-1.453152027F));
    series = multiply_add(series, t, splat(1.421413741F));
    series = multiply_add(series, t, splat(-0.284496736F));
    series = multiply_add(series, t, splat(0.254829592F));
    vector tail = series * t * bell * splat(0.5F);
    return (share){where_less(x, splat(0), tail, splat(1) - tail), bell * splat(0.39894228F)};
}

SPECIALIZED share share_of(nw_activation activation, vector x)
{
    /* (1 + tanh u) / 2 is the logistic function of 2u. */
    const float linear = 2 * 0.79788456F, cubic = linear * 0.044715F;
    switch (activation) {
    case NW_SILU:
    case NW_SIGMOID:
        return logistic(x, splat(1));
    case NW_QUICK_GELU:
        return logistic(x * splat(1.702F), splat(1.702F));
    case NW_GELU_TANH:
        return logistic(x * multiply_add(x * x, splat(cubic), splat(linear)),
                        multiply_add(x * x, splat(3 * cubic), splat(linear)));
    case NW_GELU_ERF:
        return normal_distribution(x);
    case NW_SQUARED_RELU:
        return (share){maximum(splat(0), x), where_less(splat(0), x, splat(1), splat(0))};
    default:
        return (share){where_less(splat(0), x, splat(1), splat(0)), splat(0)};
    }
}

static void activate(nw_activation activation, int64_t count, const float *x, const float *factor, float *y)
{
    for (int64_t i = 0; i < count; i += LANES) {
        vector value = load_up_to(x + i, count - i);
        value = share_of(activation, value).value * (activation == NW_SIGMOID ? splat(1) : value);
        store_up_to(y + i, count - i, factor ? value * load_up_to(factor + i, count - i) : value);
    }
}

static void slope(nw_activation activation, int64_t count, const float *x, const float *factor, float *y)
{
    for (int64_t i = 0; i < count; i += LANES) {
        vector value = load_up_to(x + i, count - i);
        share passed = share_of(activation, value);
        value = activation == NW_SIGMOID ? passed.slope : multiply_add(value, passed.slope, passed.value);
        store_up_to(y + i, count - i, value * load_up_to(factor + i, count - i));
    }
}

static void rotate(int64_t head_dim, const float *rotation, float direction, float *head)
{
    int64_t half = head_dim / 2;
    for (int64_t i = 0, left = half; left > 0; i += LANES, left -= LANES) {
        vector cosine = load_up_to(rotation + i, left);
        vector sine = load_up_to(rotation + half + i, left) * splat(direction);
        vector first = load_up_to(head + i, left), second = load_up_to(head + half + i, left);
        store_up_to(head + i, left, first * cosine - second * sine);
        store_up_to(head + half + i, left, second * cosine + first * sine);
    }
}

static void soft_cap(int64_t count, float cap, float *x, float *slopes)
{
    for (int64_t i = 0; i < count; i += LANES) {
        vector value = load_up_to(x + i, count - i);
        vector small = exp_negative(maximum(-value, value) * splat(-2 / cap));
        vector tangent = (splat(1) - small) / (splat(1) + small);
        store_up_to(x + i, count - i, where_less(value, splat(0), -tangent, tangent) * splat(cap));
        if (slopes)
            store_up_to(slopes + i, count - i, splat(1) - tangent * tangent);
    }
}

static float largest(int64_t count, const float *x)
{
    vector best = splat(x[0]);
    int64_t i = 0;
    for (; i + LANES <= count; i += LANES)
        best = maximum(best, load(x + i));
    float lanes[LANES], result = x[0];
    store(lanes, best);
    for (int lane = 0; lane < LANES; lane++)
        result = lanes[lane] > result ? lanes[lane] : result;
    for (; i < count; i++)
        result = x[i] > result ? x[i] : result;
    return result;
}

static float exponentiate(int64_t count, float shift, float *x)
{
    /* A whole vocabulary of small terms would be lost in one single-precision sum. */
    enum { STRETCH = 32 * LANES };
    double total = 0;
    for (int64_t first = 0; first < count; first += STRETCH) {
        vector sum = splat(0);
        for (int64_t i = first; i < nw_min(first + STRETCH, count); i += LANES) {
            vector value = keep_up_to(count - i, exp_negative(load_up_to(x + i, count - i) - splat(shift)));
            store_up_to(x + i, count - i, value);
            sum += value;
        }
        total += sum_lanes(sum);
    }
    return (float)total;
}

static void add_scaled(int64_t count, float factor, const float *x, float *y)
{
    for (int64_t i = 0; i < count; i += LANES)
        store_up_to(y + i, count - i,
                    multiply_add(splat(factor), load_up_to(x + i, count - i), load_up_to(y + i, count - i)));
}

static float dot(int64_t count, const float *x, const float *y)
{
    vector sum = splat(0);
    for (int64_t i = 0; i < count; i += LANES)
        sum = multiply_add(load_up_to(x + i, count - i), load_up_to(y + i, count - i), sum);
    return sum_lanes(sum);
}

/* Without branches, for the compiler to vectorize. Unlike nw_to_bf16, it lets a value overflow. */
static void narrow(int64_t count, const float *values, uint16_t *halves)
{
    for (int64_t i = 0; i < count; i++) {
        uint32_t bits;
        memcpy(&bits, values + i, sizeof bits);
        uint32_t rounded = bits + 0x7FFF + (bits >> 16 & 1);
        halves[i] = (uint16_t)((isnan(values[i]) ? bits | 0x400000 : rounded) >> 16);
    }
}

/* Four terms to a pass over x. The compiler vectorizes it for each tier. */
static void subtract_rows(double *restrict x, int64_t count, const double *restrict rows, int64_t stride,
                          const double *factors, int64_t terms)
{
    int64_t k = 0;
    for (; k + 4 <= terms; k += 4, rows += 4 * stride) {
        const double a = factors[k * stride], b = factors[(k + 1) * stride], c = factors[(k + 2) * stride],
                     d = factors[(k + 3) * stride];
        for (int64_t i = 0; i < count; i++)
            x[i] = x[i] - a * rows[i] - b * rows[stride + i] - c * rows[2 * stride + i] -
                   d * rows[3 * stride + i];
    }
    for (; k < terms; k++, rows += stride)
        for (int64_t i = 0; i < count; i++)
            x[i] -= factors[k * stride] * rows[i];
}
