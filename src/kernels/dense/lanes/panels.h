/* The kernels that move and combine panels, on a tier's primitives. table.h describes them. */
#pragma once

#include "kernels/dense/lanes/common.h"

SPECIALIZED void transpose_square(int64_t rows, int64_t columns, const float *in, int64_t in_stride,
                                  float *out, int64_t out_stride)
{
    vector square[LANES];
#pragma GCC unroll 16
    for (int i = 0; i < LANES; i++)
        square[i] = i < rows ? load_up_to(in + i * in_stride, columns) : splat(0);
    transpose_lanes(square);
#pragma GCC unroll 16
    for (int j = 0; j < LANES; j++)
        if (j < columns)
            store_up_to(out + j * out_stride, rows, square[j]);
}

static void transpose(int64_t rows, int64_t columns, const float *in, int64_t in_stride, float *out,
                      int64_t out_stride)
{
    for (int64_t i = 0; i < rows; i += LANES)
        for (int64_t j = 0; j < columns; j += LANES) {
            const float *from = in + i * in_stride + j;
            float *to = out + j * out_stride + i;
            if (i + LANES <= rows && j + LANES <= columns)
                transpose_square(LANES, LANES, from, in_stride, to, out_stride);
            else
                transpose_square(rows - i, columns - j, from, in_stride, to, out_stride);
        }
}

static void gather_panel(int64_t tokens, int64_t features, const float *const *rows, float *panel)
{
    enum { AHEAD = 64 }; /* the hardware follows too few streams to fetch every row */
    for (int64_t first = 0; first < NW_PANEL; first += LANES)
        for (int64_t j = 0; j < features; j += LANES) {
            vector square[LANES];
#pragma GCC unroll 16
            for (int i = 0; i < LANES; i++) {
                square[i] = first + i < tokens ? load_up_to(rows[first + i] + j, features - j) : splat(0);
                if (first + i < tokens && j + AHEAD < features)
                    __builtin_prefetch(rows[first + i] + j + AHEAD, 0, 2);
            }
            transpose_lanes(square);
#pragma GCC unroll 16
            for (int k = 0; k < LANES; k++)
                if (j + k < features)
                    store(panel + (j + k) * NW_PANEL + first, square[k]);
        }
}

static void scatter_panel(int64_t tokens, int64_t features, const float *panel, float *const *rows,
                          int64_t column)
{
    for (int64_t first = 0; first < tokens; first += LANES)
        for (int64_t j = 0; j < features; j += LANES) {
            vector square[LANES];
#pragma GCC unroll 16
            for (int k = 0; k < LANES; k++)
                square[k] = j + k < features ? load(panel + (j + k) * NW_PANEL + first) : splat(0);
            transpose_lanes(square);
#pragma GCC unroll 16
            for (int i = 0; i < LANES; i++)
                if (first + i < tokens)
                    store_up_to(rows[first + i] + column + j, features - j, square[i]);
        }
}

static void copy_scaled(int64_t rows, int64_t columns, float factor, const float *in, int64_t in_stride,
                        float *out, int64_t out_stride)
{
    for (int64_t i = 0; i < rows; i++, in += in_stride, out += out_stride)
        for (int64_t j = 0; j < columns; j += LANES)
            store_up_to(out + j, columns - j, load_up_to(in + j, columns - j) * splat(factor));
}

static void add_bias(int64_t features, const float *bias, float *panel)
{
    for (int64_t feature = 0; feature < features; feature++, panel += NW_PANEL) {
        vector term = splat(bias[feature]);
        for (int lane = 0; lane < NW_PANEL; lane += LANES)
            store(panel + lane, load(panel + lane) + term);
    }
}

static void scale_tokens(int64_t features, const float *factors, const float *panel, float *out)
{
    for (int64_t at = 0; at < features * NW_PANEL; at += NW_PANEL)
        for (int lane = 0; lane < NW_PANEL; lane += LANES)
            store(out + at + lane, load(panel + at + lane) * load(factors + lane));
}

static void add_scaled_tokens(int64_t features, const float *factors, const float *panel, float *sums)
{
    for (int64_t at = 0; at < features * NW_PANEL; at += NW_PANEL)
        for (int lane = 0; lane < NW_PANEL; lane += LANES)
            store(sums + at + lane,
                  multiply_add(load(panel + at + lane), load(factors + lane), load(sums + at + lane)));
}

static void dot_tokens(int64_t features, const float *panel, const float *other, float *products)
{
    for (int lane = 0; lane < NW_PANEL; lane += LANES) {
        vector sum = splat(0);
        for (int64_t at = lane; at < features * NW_PANEL; at += NW_PANEL)
            sum = multiply_add(load(panel + at), load(other + at), sum);
        store(products + lane, sum);
    }
}

static void add_squares(int64_t features, int64_t tokens, const float *panel, double *sums)
{
    for (int64_t feature = 0; feature < features; feature++, panel += NW_PANEL) {
        doubles squares = {0};
        for (int lane = 0; lane < tokens; lane += LANES)
            squares = add_lane_squares(load_up_to(panel + lane, tokens - lane), squares);
        sums[feature] += sum_doubles(squares);
    }
}

static void mask_scores(int32_t first_key, int32_t keys, int32_t first_query, const int32_t *earliest,
                        float *scores)
{
    /* Counted from the first key, the bounds that matter are small, and exact as floats. */
    float first_seen[NW_PANEL], last_seen[NW_PANEL];
    for (int lane = 0; lane < NW_PANEL; lane++) {
        first_seen[lane] = (float)(earliest[lane] - first_key);
        last_seen[lane] = (float)(first_query + lane - first_key);
    }
    const vector hidden = splat(-INFINITY);
    for (int32_t key = 0; key < keys; key++, scores += NW_PANEL)
        for (int lane = 0; lane < NW_PANEL; lane += LANES) {
            vector score =
                where_less(splat((float)key), load(first_seen + lane), hidden, load(scores + lane));
            store(scores + lane, where_less(load(last_seen + lane), splat((float)key), hidden, score));
        }
}

static void fold_scores(int64_t keys, float scale, float *scores, nw_softmax *softmax, float *corrections)
{
    vector best[PANEL_VECTORS], total[PANEL_VECTORS];
    for (int64_t v = 0; v < PANEL_VECTORS; v++)
        best[v] = load(softmax->largest + v * LANES);
    for (int64_t key = 0; key < keys; key++)
        for (int64_t v = 0; v < PANEL_VECTORS; v++)
            best[v] = maximum(best[v], load(scores + key * NW_PANEL + v * LANES));
    for (int64_t v = 0; v < PANEL_VECTORS; v++) {
        vector correction = exp_negative((load(softmax->largest + v * LANES) - best[v]) * splat(scale));
        total[v] = load(softmax->total + v * LANES) * correction;
        store(corrections + v * LANES, correction);
        store(softmax->largest + v * LANES, best[v]);
    }
    for (int64_t key = 0; key < keys; key++, scores += NW_PANEL)
        for (int64_t v = 0; v < PANEL_VECTORS; v++) {
            vector weight = exp_negative((load(scores + v * LANES) - best[v]) * splat(scale));
            store(scores + v * LANES, weight);
            total[v] += weight;
        }
    for (int64_t v = 0; v < PANEL_VECTORS; v++)
        store(softmax->total + v * LANES, total[v]);
}

static void unfold_scores(int64_t keys, float scale, const nw_softmax *softmax, const float *expected,
                          float *scores, float *gradient)
{
    for (int lane = 0; lane < NW_PANEL; lane += LANES) {
        vector best = load(softmax->largest + lane), inverse = splat(1) / load(softmax->total + lane);
        vector mean = load(expected + lane);
        for (int64_t at = lane; at < keys * NW_PANEL; at += NW_PANEL) {
            vector probability = exp_negative((load(scores + at) - best) * splat(scale)) * inverse;
            store(scores + at, probability);
            store(gradient + at, probability * (load(gradient + at) - mean) * splat(scale));
        }
    }
}
