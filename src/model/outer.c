#include "model/outer.h"

#include <math.h>

#include "model/residual/residual.h"

/* Tokens go in pieces, which bounds the memory. */
enum { PIECE = 256 };

void nw_change_outer(const nw_model *model, nw_outer which, const nw_tensor *tensor, nw_outer_values *outer)
{
    if (outer->values[which])
        nw_widen_slot(outer->config, &model->outer[which], tensor, outer->values[which]);
}

nw_status nw_keep_outer(const nw_model *model, nw_outer which, const nw_tensor *tensor,
                        nw_outer_values *outer)
{
    if (!tensor->layout.rows)
        return NW_OK;
    outer->values[which] = NW_NEW(&outer->pool, float, tensor->layout.rows * tensor->layout.columns);
    nw_change_outer(model, which, tensor, outer);
    return nw_pool_status(&outer->pool);
}

/* For each token of a piece: its room, that room's gradient, and four rows of `hidden`. */
static int64_t piece_floats(const nw_config *config)
{
    return 2 * nw_connection_floats(config) + 4 * config->hidden;
}

int64_t nw_outer_values_bytes(const nw_model *model)
{
    const nw_config *config = &model->config;
    int64_t floats = PIECE * nw_max(piece_floats(config), config->lookups.ngram ? 0 : config->lookups.width);
    for (nw_outer which = 0; which < NW_OUTERS; which++)
        floats +=
            nw_is_table(which) ? 0 : 2 * model->outer[which].layout.rows * model->outer[which].layout.columns;
    return floats * (int64_t)sizeof(float);
}

/* Gemma's input for each block is the mean, scaled to keep its size, of its row of the table and a normed
 * projection of the embedding. */
nw_status nw_begin_states(const nw_outer_values *outer, int64_t tokens, float *states)
{
    const nw_config *config = outer->config;
    const int64_t width = config->lookups.width, each = config->lookups.block_width;
    if (!outer->values[NW_LOOKUP_PROJECTION])
        return NW_OK;
    const nw_norm norm = nw_config_norm(config, each, outer->values[NW_LOOKUP_NORM], NULL);
    const nw_rows projected = {nw_alloc(nw_min(PIECE, tokens) * width, sizeof(float)), width};
    nw_status status = projected.data ? NW_OK : NW_FAILED;
    for (int64_t first = 0; first < tokens && status == NW_OK; first += PIECE) {
        const int64_t count = nw_min(PIECE, tokens - first);
        const nw_rows piece = {states + first * config->state_width, config->state_width};
        status = nw_rows_times(count, piece, outer->values[NW_LOOKUP_PROJECTION], width, config->hidden,
                               projected);
#pragma omp parallel for schedule(static) if (count > 1)
        for (int64_t token = 0; token < count; token++) {
            float *row = nw_row_at(projected, token),
                  *looked_up = nw_row_at(piece, token) + config->places.lookups;
            nw_scale_row(width, 1 / sqrtf((float)config->hidden), row);
            for (int64_t at = 0; at < width; at += each)
                nw_normalize_row(&norm, row + at, row + at);
            for (int64_t j = 0; j < width; j++)
                looked_up[j] = (row[j] + looked_up[j] * sqrtf((float)each)) * (float)M_SQRT1_2;
        }
    }
    nw_free(projected.data);
    return status;
}

/* The head reads the streams as a sublayer would. */
static nw_parameters head_parameters(const nw_outer_values *outer)
{
    nw_parameters own = {.config = outer->config, .block = -1};
    own.values[NW_ROLE_NORM] = outer->values[NW_FINAL_NORM];
    own.values[NW_ROLE_NORM_BIAS] = outer->values[NW_FINAL_NORM_BIAS];
    for (int role = 0; role < NW_OUTER_MIXES; role++)
        own.values[NW_ROLE_MIX + role] = outer->values[NW_FINAL_MIX + role];
    return own;
}

nw_status nw_read_for_head(const nw_outer_values *outer, int64_t tokens, const float *states, float *normed)
{
    const nw_config *config = outer->config;
    const nw_parameters own = head_parameters(outer);
    const int64_t room = nw_connection_floats(config), hidden = config->hidden;
    const nw_rows rooms = {nw_alloc(nw_max(nw_min(PIECE, tokens), 1) * (room + hidden), sizeof(float)),
                           room + hidden};
    nw_status status = rooms.data ? NW_OK : NW_FAILED;
    for (int64_t first = 0; first < tokens && status == NW_OK; first += PIECE) {
        const int64_t count = nw_min(PIECE, tokens - first);
        const nw_rows piece = {(float *)states + first * config->state_width, config->state_width};
        status = nw_weigh_streams(&own, count, piece, rooms);
#pragma omp parallel for schedule(static) if (count > 1)
        for (int64_t token = 0; token < count; token++)
            nw_sublayer_input(&own, nw_row_at(piece, token), nw_row_at(rooms, token),
                              nw_row_at(rooms, token) + room);
        for (int64_t token = 0; token < count; token++)
            memcpy(normed + (first + token) * hidden, nw_row_at(rooms, token) + room,
                   (size_t)hidden * sizeof *normed);
    }
    nw_free(rooms.data);
    return status;
}

/* The last piece goes first, since the gradient grows in place. */
nw_status nw_read_for_head_backward(const nw_outer_values *outer, int64_t tokens, const float *states,
                                    float *gradient)
{
    const nw_config *config = outer->config;
    const nw_parameters own = head_parameters(outer);
    const int64_t room = nw_connection_floats(config), hidden = config->hidden, width = config->state_width;
    const nw_rows rooms = {nw_alloc(PIECE * piece_floats(config), sizeof(float)), piece_floats(config)};
    nw_status status = rooms.data ? NW_OK : NW_FAILED;
    for (int64_t first = (tokens - 1) / PIECE * PIECE; first >= 0 && status == NW_OK; first -= PIECE) {
        const int64_t count = nw_min(PIECE, tokens - first);
        const nw_rows piece = {(float *)states + first * width, width},
                      gradients = {gradient + first * width, width},
                      room_gradients = nw_rows_from(rooms, room), rows = nw_rows_from(rooms, 2 * room);
        for (int64_t token = 0; token < count; token++)
            memcpy(nw_row_at(rows, token), gradient + (first + token) * hidden,
                   (size_t)hidden * sizeof *gradient);
        memset(gradients.data, 0, (size_t)(count * width) * sizeof *gradient);
        status = nw_weigh_streams(&own, count, piece, rooms);
#pragma omp parallel for schedule(static)
        for (int64_t token = 0; token < count; token++) {
            float *row = nw_row_at(rows, token);
            nw_sublayer_input_backward(&own,
                                       (nw_token_tape){nw_row_at(piece, token), nw_row_at(rooms, token),
                                                       nw_row_at(gradients, token),
                                                       nw_row_at(room_gradients, token), row + 2 * hidden},
                                       row, row + hidden);
        }
        if (status == NW_OK)
            status = nw_weigh_streams_backward(&own, count, piece, rooms, room_gradients, gradients);
    }
    nw_free(rooms.data);
    return status;
}
