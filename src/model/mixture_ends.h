/* What lies between a sublayer of experts and the experts themselves. In most families, nothing but the
 * router. Nemotron's routed experts work in a narrower space, with an exact matrix on either side. Gemma 4's
 * router and routed experts each norm the stream for themselves, and the routed and the shared outputs are
 * normed apart.
 *
 * A token's row of inputs, or of the sums of outputs, has the shared expert's first. Where the routed experts
 * have their own, those follow. Calls are local, and use all threads. Private to this folder. */
#pragma once

#include "model/routing.h"
#include "model/sublayers/sublayer.h"

void nw_describe_mixture_ends(nw_describer *describer, const nw_config *config);

/* Completes rows of nw_routed_floats that start with the sublayer's input, and sets scores[tokens, routed].
 */
nw_status nw_begin_mixture(const nw_parameters *own, int64_t tokens, nw_rows states, nw_rows routed,
                           float *scores);

/* Puts the sublayer's result at the start of each row of sums. `spare` has rows of `hidden`. */
nw_status nw_end_mixture(const nw_parameters *own, int64_t tokens, nw_rows sums, nw_rows spare);

/* Turns rows that start with the result's gradient into those of the sums, which only Gemma 4 needs. */
nw_status nw_end_mixture_backward(const nw_parameters *own, int64_t tokens, nw_rows sums, nw_rows gradients);

typedef struct {
    nw_rows states, routed;
    const float *scores, *slopes; /* as for nw_route_backward, token after token */
    nw_rows gradients; /* of the experts' inputs; each row's start becomes that of the sublayer's */
    nw_rows spare;
    nw_rows state_gradients; /* to add to */
} nw_mixture_tape;

nw_status nw_begin_mixture_backward(const nw_parameters *own, int64_t tokens, const nw_mixture_tape *tape);
