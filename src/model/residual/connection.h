/* One kind of hyper-connection. Each step does the part of its namesake in residual.h that is about the
 * streams. Private to this folder. */
#pragma once

#include "model/residual/residual.h"

typedef struct {
    int64_t (*floats)(const nw_config *config);
    /* Each `kind` is only the end of the name. */
    void (*list)(const nw_config *config, bool only_reads, nw_exact_tensor tensors[NW_MIX_ROLES]);
    nw_status (*weigh)(const nw_parameters *own, int64_t tokens, nw_rows states, nw_rows rooms);
    void (*input)(const nw_config *config, const float *state, const float *room, float *input);
    void (*output)(const nw_config *config, const float *state, const float *room, const float *result,
                   float *next);
    void (*output_backward)(const nw_config *config, nw_token_tape token, const float *result,
                            float *result_gradient);
    void (*input_backward)(const nw_config *config, nw_token_tape token, const float *input_gradient);
    nw_status (*weigh_backward)(const nw_parameters *own, int64_t tokens, nw_rows states, nw_rows rooms,
                                nw_rows room_gradients, nw_rows gradients);
} nw_connection_kind;

extern const nw_connection_kind nw_gated_connection, nw_sinkhorn_connection;
