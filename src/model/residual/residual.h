/* What surrounds a sublayer: how it reads the residual streams, and how its result joins them. The passes
 * over many tokens and decoding share this. All calls are local. Private to the model folder.
 *
 * With several streams, each token has a `room` of nw_connection_floats for what mixes them, and on the way
 * back a `room_gradient` of that size. With one stream, both are empty. */
#pragma once

#include "model/parameters.h"

int64_t nw_connection_floats(const nw_config *config);

/* The tensors of a connection, by role from NW_ROLE_MIX on. The one before the head only reads the streams.
 * `place` is "attn", "ffn" or "head". Those that it lacks have no columns. */
typedef struct {
    nw_exact_tensor tensors[NW_MIX_ROLES];
    char kinds[NW_MIX_ROLES][NW_KIND_BYTES];
} nw_connection_tensors;

void nw_list_connection(const nw_config *config, const char *place, nw_connection_tensors *list);

/* Fills the tokens' rooms from their states, on all threads. */
nw_status nw_weigh_streams(const nw_parameters *own, int64_t tokens, nw_rows states, nw_rows rooms);

/* The rest take one token. input[hidden] is the mix of its streams, through the sublayer's norm. */
void nw_sublayer_input(const nw_parameters *own, const float *state, const float *room, float *input);

/* Sets the streams of `next`, which may be `state`. It overwrites result[hidden]. */
void nw_sublayer_output(const nw_parameters *own, const float *state, const float *room, float *result,
                        float *next);

typedef struct {
    const float *state, *room;
    float *gradient; /* of the state */
    float *room_gradient;
    float *norm_gradient; /* [2, hidden], to add to: of the weight and the bias of the norm on the way */
} nw_token_tape;

/* Makes the gradient of the next streams into that of these, but for what goes through the sublayer and the
 * room, and sets result_gradient[hidden]. `result` may be NULL if nw_adds_results. */
void nw_sublayer_output_backward(const nw_parameters *own, nw_token_tape token, const float *result,
                                 float *result_gradient);

/* Adds what goes through input_gradient[hidden], which it overwrites. spare[hidden] is scratch. */
void nw_sublayer_input_backward(const nw_parameters *own, nw_token_tape token, float *input_gradient,
                                float *spare);

/* Last, on all threads: adds what goes through the rooms, whose gradients it overwrites. */
nw_status nw_weigh_streams_backward(const nw_parameters *own, int64_t tokens, nw_rows states, nw_rows rooms,
                                    nw_rows room_gradients, nw_rows gradients);
