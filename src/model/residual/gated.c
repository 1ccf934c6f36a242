/* Qwen4's gated residual streams. Each stream is normed. A small MLP on all of them gives a gate for every
 * feature, and the sublayer reads the mean of the gated streams. Each stream takes the result times a weight
 * from 0 to 2. */
#include "model/residual/connection.h"

enum { NORM = NW_ROLE_MIX, DOWN, UP, INJECT };

/* In a token's room. The normed streams are at 0. */
typedef struct {
    int64_t gates, narrow, activated, weights, end;
} places;

static places places_of(const nw_config *config)
{
    const int64_t width = nw_residual_width(config), rank = config->residuals.rank;
    return (places){width, 2 * width, 2 * width + rank, 2 * (width + rank),
                    2 * (width + rank) + config->residuals.count};
}

static int64_t floats(const nw_config *config)
{
    return places_of(config).end;
}

static void list(const nw_config *config, bool only_reads, nw_exact_tensor tensors[NW_MIX_ROLES])
{
    const int64_t width = nw_residual_width(config), rank = config->residuals.rank;
    tensors[0] = (nw_exact_tensor){NW_SLOT_FIXED_NORM, "norm", .columns = width};
    tensors[1] = (nw_exact_tensor){NW_SLOT_PARAMETER, "down", .rows = rank, .columns = width};
    tensors[2] = (nw_exact_tensor){NW_SLOT_PARAMETER, "up", .rows = width, .columns = rank};
    tensors[3] = (nw_exact_tensor){NW_SLOT_PARAMETER, "inject", .rows = config->residuals.count,
                                   .columns = only_reads ? 0 : width};
}

static nw_status weigh(const nw_parameters *own, int64_t tokens, nw_rows states, nw_rows rooms)
{
    const nw_config *config = own->config;
    const places at = places_of(config);
    const int64_t width = nw_residual_width(config), rank = config->residuals.rank,
                  count = config->residuals.count;
#pragma omp parallel for schedule(static) if (tokens > 1)
    for (int64_t token = 0; token < tokens; token++)
        nw_normalize_streams(own, NORM, nw_row_at(states, token), nw_row_at(rooms, token));
    NW_TRY(nw_rows_times(tokens, rooms, own->values[DOWN], rank, width, nw_rows_from(rooms, at.narrow)));
    if (own->values[INJECT])
        NW_TRY(
            nw_rows_times(tokens, rooms, own->values[INJECT], count, width, nw_rows_from(rooms, at.weights)));
    for (int64_t token = 0; token < tokens; token++) {
        float *room = nw_row_at(rooms, token);
        nw_scale_row(rank, 1 / (float)count, room + at.narrow);
        nw_activate(NW_SILU, rank, room + at.narrow, NULL, room + at.activated);
        for (int64_t i = 0; i < count; i++)
            room[at.weights + i] =
                own->values[INJECT] ? 2 * nw_sigmoid(room[at.weights + i] / (float)count) : 0;
    }
    NW_TRY(nw_rows_times(tokens, nw_rows_from(rooms, at.activated), own->values[UP], width, rank,
                         nw_rows_from(rooms, at.gates)));
#pragma omp parallel for schedule(static) if (tokens > 1)
    for (int64_t token = 0; token < tokens; token++)
        nw_activate(NW_SIGMOID, width, nw_row_at(rooms, token) + at.gates, NULL,
                    nw_row_at(rooms, token) + at.gates);
    return NW_OK;
}

static void input(const nw_config *config, __attribute__((unused)) const float *state, const float *room,
                  float *mixed)
{
    const float *gates = room + places_of(config).gates;
    memset(mixed, 0, (size_t)config->hidden * sizeof *mixed);
    for (int64_t first = 0; first < nw_residual_width(config); first += config->hidden)
#pragma omp simd
        for (int64_t j = 0; j < config->hidden; j++)
            mixed[j] += gates[first + j] * room[first + j];
    nw_scale_row(config->hidden, 1 / (float)config->residuals.count, mixed);
}

static void output(const nw_config *config, const float *state, const float *room, const float *result,
                   float *next)
{
    memmove(next, state, (size_t)nw_residual_width(config) * sizeof *next);
    for (int64_t i = 0; i < config->residuals.count; i++)
        nw_add_scaled(config->hidden, room[places_of(config).weights + i], result, next + i * config->hidden);
}

/* The room's gradient is taken before each sigmoid. */
static void output_backward(const nw_config *config, nw_token_tape token, const float *result,
                            float *result_gradient)
{
    const int64_t weights = places_of(config).weights, count = config->residuals.count;
    memset(result_gradient, 0, (size_t)config->hidden * sizeof *result_gradient);
    for (int64_t i = 0; i < count; i++) {
        const float weight = token.room[weights + i], *gradient = token.gradient + i * config->hidden;
        nw_add_scaled(config->hidden, weight, gradient, result_gradient);
        token.room_gradient[weights + i] =
            nw_dot(config->hidden, gradient, result) * weight * (1 - weight / 2) / (float)count;
    }
}

static void input_backward(const nw_config *config, nw_token_tape token, const float *input_gradient)
{
    const int64_t gates = places_of(config).gates;
    for (int64_t first = 0; first < nw_residual_width(config); first += config->hidden)
        for (int64_t j = 0, at = first; j < config->hidden; j++, at++) {
            const float gate = token.room[gates + at];
            token.room_gradient[at] = input_gradient[j] * gate / (float)config->residuals.count;
            token.room_gradient[gates + at] = token.room_gradient[at] * token.room[at] * (1 - gate);
        }
}

static nw_status weigh_backward(const nw_parameters *own, int64_t tokens, nw_rows states, nw_rows rooms,
                                nw_rows room_gradients, nw_rows gradients)
{
    const nw_config *config = own->config;
    const places at = places_of(config);
    const int64_t width = nw_residual_width(config), rank = config->residuals.rank,
                  count = config->residuals.count;
    const nw_rows narrow = nw_rows_from(room_gradients, at.narrow);
    NW_TRY(nw_rows_times_back(tokens, nw_rows_from(room_gradients, at.gates), own->values[UP], width, rank,
                              false, narrow));
    for (int64_t token = 0; token < tokens; token++) {
        float *row = nw_row_at(narrow, token);
        nw_activation_slope(NW_SILU, rank, nw_row_at(rooms, token) + at.narrow, row, row);
        nw_scale_row(rank, 1 / (float)count, row);
    }
    NW_TRY(nw_rows_times_back(tokens, narrow, own->values[DOWN], rank, width, true, room_gradients));
    if (own->values[INJECT])
        NW_TRY(nw_rows_times_back(tokens, nw_rows_from(room_gradients, at.weights), own->values[INJECT],
                                  count, width, true, room_gradients));
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < tokens; token++) {
        float *row = nw_row_at(room_gradients, token);
        nw_normalize_streams_backward(own, NORM, nw_row_at(states, token), row);
        nw_add_scaled(width, 1, row, nw_row_at(gradients, token));
    }
    return NW_OK;
}

const nw_connection_kind nw_gated_connection = {floats,          list,           weigh,         input, output,
                                                output_backward, input_backward, weigh_backward};
