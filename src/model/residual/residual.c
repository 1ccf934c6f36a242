#include <stdio.h>

#include "model/residual/connection.h"

/* NULL with one stream. */
static const nw_connection_kind *kind_of(const nw_config *config)
{
    static const nw_connection_kind *const kinds[] = {
        [NW_GATED_STREAMS] = &nw_gated_connection, [NW_SINKHORN_STREAMS] = &nw_sinkhorn_connection};
    return kinds[config->residuals.connection];
}

int64_t nw_connection_floats(const nw_config *config)
{
    return kind_of(config) ? kind_of(config)->floats(config) : 0;
}

void nw_list_connection(const nw_config *config, const char *place, nw_connection_tensors *list)
{
    memset(list, 0, sizeof *list);
    if (kind_of(config))
        kind_of(config)->list(config, strcmp(place, "head") == 0, list->tensors);
    for (int role = 0; role < NW_MIX_ROLES; role++) {
        (void)snprintf(list->kinds[role], NW_KIND_BYTES, "hc_%s_%s", place,
                       list->tensors[role].kind ? list->tensors[role].kind : "");
        list->tensors[role].kind = list->kinds[role];
    }
}

nw_status nw_weigh_streams(const nw_parameters *own, int64_t tokens, nw_rows states, nw_rows rooms)
{
    return kind_of(own->config) ? kind_of(own->config)->weigh(own, tokens, states, rooms) : NW_OK;
}

static nw_norm input_norm(const nw_parameters *own)
{
    return nw_config_norm(own->config, own->config->hidden, own->values[NW_ROLE_NORM],
                          own->values[NW_ROLE_NORM_BIAS]);
}

/* The one stream, or else their mix in `mixed`. */
static const float *read_streams(const nw_config *config, const float *state, const float *room, float *mixed)
{
    if (!kind_of(config))
        return state;
    kind_of(config)->input(config, state, room, mixed);
    return mixed;
}

void nw_sublayer_input(const nw_parameters *own, const float *state, const float *room, float *input)
{
    const nw_norm norm = input_norm(own);
    const float *read = read_streams(own->config, state, room, input);
    if (norm.weight)
        nw_normalize_row(&norm, read, input);
    else
        memmove(input, read, (size_t)norm.width * sizeof *input);
}

void nw_sublayer_output(const nw_parameters *own, const float *state, const float *room, float *result,
                        float *next)
{
    const nw_config *config = own->config;
    const nw_norm norm = nw_role_norm(own, NW_ROLE_POST_NORM, config->hidden);
    if (norm.weight)
        nw_normalize_row(&norm, result, result);
    nw_scale_row(config->hidden, config->residual_multiplier, result);
    if (kind_of(config)) {
        kind_of(config)->output(config, state, room, result, next);
    } else {
        nw_add_scaled(config->hidden, 1, state, result);
        memcpy(next, result, (size_t)config->hidden * sizeof *next);
    }
    if (own->values[NW_ROLE_SCALE])
        nw_scale_row(nw_residual_width(config), *own->values[NW_ROLE_SCALE], next);
}

/* No family has both several streams and a norm or a multiplier on its results. */
void nw_sublayer_output_backward(const nw_parameters *own, nw_token_tape token, const float *result,
                                 float *result_gradient)
{
    const nw_config *config = own->config;
    const nw_norm norm = nw_role_norm(own, NW_ROLE_POST_NORM, config->hidden);
    if (own->values[NW_ROLE_SCALE])
        nw_scale_row(nw_residual_width(config), *own->values[NW_ROLE_SCALE], token.gradient);
    if (kind_of(config))
        kind_of(config)->output_backward(config, token, result, result_gradient);
    else
        memcpy(result_gradient, token.gradient, (size_t)config->hidden * sizeof *result_gradient);
    nw_scale_row(config->hidden, config->residual_multiplier, result_gradient);
    if (norm.weight)
        nw_normalize_row_backward(&norm, result, result_gradient, result_gradient, token.norm_gradient,
                                  token.norm_gradient + norm.width);
}

void nw_sublayer_input_backward(const nw_parameters *own, nw_token_tape token, float *input_gradient,
                                float *spare)
{
    const nw_config *config = own->config;
    const nw_norm norm = input_norm(own);
    if (norm.weight)
        nw_normalize_row_backward(&norm, read_streams(config, token.state, token.room, spare), input_gradient,
                                  input_gradient, token.norm_gradient, token.norm_gradient + norm.width);
    if (kind_of(config))
        kind_of(config)->input_backward(config, token, input_gradient);
    else
        nw_add_scaled(config->hidden, 1, input_gradient, token.gradient);
}

nw_status nw_weigh_streams_backward(const nw_parameters *own, int64_t tokens, nw_rows states, nw_rows rooms,
                                    nw_rows room_gradients, nw_rows gradients)
{
    const nw_connection_kind *kind = kind_of(own->config);
    return kind ? kind->weigh_backward(own, tokens, states, rooms, room_gradients, gradients) : NW_OK;
}
