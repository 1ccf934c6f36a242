/* DeepSeek-V4's hyper-connections. One linear map of the normed streams gives three sets of weights: those by
 * which the sublayer reads each stream, those by which each takes its result, and a square that mixes the
 * streams with one another. Sinkhorn's iteration makes that square's rows and columns each add up to 1. */
#include <math.h>

#include "model/residual/connection.h"

enum { MAP = NW_ROLE_MIX, BASE, SCALES };
enum { MOST_WEIGHTS = (2 + NW_MAX_RESIDUALS) * NW_MAX_RESIDUALS };

/* A token's room has the three sets of weights, then the map's results in the same order, and then one over
 * the streams' root mean square. */
static int64_t weight_count(const nw_config *config)
{
    return (2 + config->residuals.count) * config->residuals.count;
}

static int64_t floats(const nw_config *config)
{
    return 2 * weight_count(config) + 1;
}

static int64_t map_rows(const nw_parameters *own)
{
    return own->block < 0 ? own->config->residuals.count : weight_count(own->config);
}

static void list(const nw_config *config, bool only_reads, nw_exact_tensor tensors[NW_MIX_ROLES])
{
    const int64_t rows = only_reads ? config->residuals.count : weight_count(config);
    tensors[0] =
        (nw_exact_tensor){NW_SLOT_PARAMETER, "fn", .rows = rows, .columns = nw_residual_width(config)};
    tensors[1] = (nw_exact_tensor){NW_SLOT_PARAMETER, "base", .columns = rows};
    tensors[2] = (nw_exact_tensor){NW_SLOT_PARAMETER, "scale", .columns = only_reads ? 1 : 3};
}

static float scale_of(const nw_parameters *own, int64_t row)
{
    return own->values[SCALES][nw_min(row / own->config->residuals.count, 2)];
}

/* Even steps divide each column by its sum, and odd ones each row. */
static float *entry(float *square, int64_t count, int64_t step, int64_t line, int64_t along)
{
    return square + (step % 2 ? line * count + along : along * count + line);
}

static int64_t step_count(const nw_residuals *residuals)
{
    return 2 * residuals->iterations - 1;
}

/* From logits to the square, in place. `divisors` receives [steps, count]. */
static void balance(const nw_residuals *residuals, float *square, float *divisors)
{
    const int64_t count = residuals->count;
    for (float *row = square; row < square + count * count; row += count) {
        const float total = nw_exponentiate(count, nw_largest(count, row), row);
        for (int64_t j = 0; j < count; j++)
            row[j] = row[j] / total + residuals->epsilon;
    }
    for (int64_t step = 0; step < step_count(residuals); step++)
        for (int64_t line = 0; line < count; line++, divisors++) {
            *divisors = residuals->epsilon;
            for (int64_t along = 0; along < count; along++)
                *divisors += *entry(square, count, step, line, along);
            for (int64_t along = 0; along < count; along++)
                *entry(square, count, step, line, along) /= *divisors;
        }
}

/* Undoes that step by step, and takes `gradient` along. */
static void balance_backward(const nw_residuals *residuals, float *square, const float *divisors,
                             float *gradient)
{
    const int64_t count = residuals->count;
    for (int64_t step = step_count(residuals) - 1; step >= 0; step--)
        for (int64_t line = 0; line < count; line++) {
            float mean = 0;
            for (int64_t along = 0; along < count; along++)
                mean += *entry(square, count, step, line, along) * *entry(gradient, count, step, line, along);
            for (int64_t along = 0; along < count; along++) {
                float *slope = entry(gradient, count, step, line, along);
                *slope = (*slope - mean) / divisors[step * count + line];
                *entry(square, count, step, line, along) *= divisors[step * count + line];
            }
        }
    for (int64_t first = 0; first < count * count; first += count) {
        float mean = 0;
        for (int64_t at = first; at < first + count; at++)
            mean += (square[at] - residuals->epsilon) * gradient[at];
        for (int64_t at = first; at < first + count; at++)
            gradient[at] = (square[at] - residuals->epsilon) * (gradient[at] - mean);
    }
}

static void find_weights(const nw_parameters *own, const float *results, float *weights, float *divisors)
{
    const nw_residuals *residuals = &own->config->residuals;
    for (int64_t row = 0; row < map_rows(own); row++) {
        const float logit = results[row] * scale_of(own, row) + own->values[BASE][row];
        weights[row] = row < residuals->count       ? nw_sigmoid(logit) + residuals->epsilon
                       : row < 2 * residuals->count ? 2 * nw_sigmoid(logit)
                                                    : logit;
    }
    if (map_rows(own) > residuals->count)
        balance(residuals, weights + 2 * residuals->count, divisors);
}

static nw_status weigh(const nw_parameters *own, int64_t tokens, nw_rows states, nw_rows rooms)
{
    const nw_config *config = own->config;
    const int64_t width = nw_residual_width(config), count = weight_count(config);
    NW_TRY(nw_rows_times(tokens, states, own->values[MAP], map_rows(own), width, nw_rows_from(rooms, count)));
#pragma omp parallel for schedule(static) if (tokens > 1)
    for (int64_t token = 0; token < tokens; token++) {
        const float *state = nw_row_at(states, token);
        float *room = nw_row_at(rooms, token), divisors[2 * NW_MAX_SINKHORN_ITERATIONS * NW_MAX_RESIDUALS];
        room[2 * count] = 1 / sqrtf(nw_dot(width, state, state) / (float)width + config->norm_epsilon);
        nw_scale_row(map_rows(own), room[2 * count], room + count);
        find_weights(own, room + count, room, divisors);
    }
    return NW_OK;
}

static void input(const nw_config *config, const float *state, const float *room, float *mixed)
{
    memset(mixed, 0, (size_t)config->hidden * sizeof *mixed);
    for (int64_t i = 0; i < config->residuals.count; i++)
        nw_add_scaled(config->hidden, room[i], state + i * config->hidden, mixed);
}

/* Stream j of `to` becomes the sum over i of square[i, j], or turned square[j, i], times stream i. */
static void mix_streams(const nw_config *config, const float *square, bool turned, const float *from,
                        float *to)
{
    enum { RUN = 256 };
    const int64_t count = config->residuals.count;
    for (int64_t first = 0; first < config->hidden; first += RUN) {
        const int64_t run = nw_min(RUN, config->hidden - first);
        float mixed[NW_MAX_RESIDUALS][RUN];
        memset(mixed, 0, (size_t)count * sizeof *mixed);
        for (int64_t j = 0; j < count; j++)
            for (int64_t i = 0; i < count; i++)
                nw_add_scaled(run, square[turned ? j * count + i : i * count + j],
                              from + i * config->hidden + first, mixed[j]);
        for (int64_t j = 0; j < count; j++)
            memcpy(to + j * config->hidden + first, mixed[j], (size_t)run * sizeof *to);
    }
}

static void output(const nw_config *config, const float *state, const float *room, const float *result,
                   float *next)
{
    const int64_t count = config->residuals.count;
    mix_streams(config, room + 2 * count, false, state, next);
    for (int64_t j = 0; j < count; j++)
        nw_add_scaled(config->hidden, room[count + j], result, next + j * config->hidden);
}

static void output_backward(const nw_config *config, nw_token_tape token, const float *result,
                            float *result_gradient)
{
    const int64_t count = config->residuals.count, hidden = config->hidden;
    memset(result_gradient, 0, (size_t)hidden * sizeof *result_gradient);
    for (int64_t j = 0; j < count; j++) {
        const float *gradient = token.gradient + j * hidden;
        nw_add_scaled(hidden, token.room[count + j], gradient, result_gradient);
        token.room_gradient[count + j] = nw_dot(hidden, gradient, result);
        for (int64_t i = 0; i < count; i++)
            token.room_gradient[(2 + i) * count + j] = nw_dot(hidden, gradient, token.state + i * hidden);
    }
    mix_streams(config, token.room + 2 * count, true, token.gradient, token.gradient);
}

static void input_backward(const nw_config *config, nw_token_tape token, const float *input_gradient)
{
    for (int64_t i = 0; i < config->residuals.count; i++) {
        token.room_gradient[i] = nw_dot(config->hidden, input_gradient, token.state + i * config->hidden);
        nw_add_scaled(config->hidden, token.room[i], input_gradient, token.gradient + i * config->hidden);
    }
}

/* Leaves in the room's gradient that of the map's products, and adds what goes through the norm's size. */
static void weights_backward(const nw_parameters *own, nw_token_tape token)
{
    const nw_config *config = own->config;
    const nw_residuals *residuals = &config->residuals;
    const int64_t count = residuals->count, width = nw_residual_width(config);
    const float *results = token.room + weight_count(config), inverse = results[weight_count(config)];
    float weights[MOST_WEIGHTS] = {0}, divisors[2 * NW_MAX_SINKHORN_ITERATIONS * NW_MAX_RESIDUALS] = {0};
    float *slopes = token.room_gradient, along = 0;
    find_weights(own, results, weights, divisors);
    if (map_rows(own) > count)
        balance_backward(residuals, weights + 2 * count, divisors, slopes + 2 * count);
    for (int64_t row = 0; row < map_rows(own); row++) {
        const float share = row < count ? weights[row] - residuals->epsilon : weights[row] / 2;
        slopes[row] *=
            scale_of(own, row) * (row < 2 * count ? share * (1 - share) * (row < count ? 1.0F : 2.0F) : 1);
        along += slopes[row] * results[row];
        slopes[row] *= inverse;
    }
    nw_add_scaled(width, -along * inverse * inverse / (float)width, token.state, token.gradient);
}

static nw_status weigh_backward(const nw_parameters *own, int64_t tokens, nw_rows states, nw_rows rooms,
                                nw_rows room_gradients, nw_rows gradients)
{
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < tokens; token++)
        weights_backward(own, (nw_token_tape){nw_row_at(states, token), nw_row_at(rooms, token),
                                              nw_row_at(gradients, token), nw_row_at(room_gradients, token),
                                              NULL});
    return nw_rows_times_back(tokens, room_gradients, own->values[MAP], map_rows(own),
                              nw_residual_width(own->config), true, gradients);
}

const nw_connection_kind nw_sinkhorn_connection = {
    floats, list, weigh, input, output, output_backward, input_backward, weigh_backward};
