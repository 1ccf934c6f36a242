#include "model/mixture_ends.h"

#include "model/residual/residual.h"

enum { NARROW = NW_ROUTER_ROLES, WIDEN, ROUTER_NORM, ROUTED_NORM, SHARED_POST_NORM, ROUTED_POST_NORM };

void nw_describe_mixture_ends(nw_describer *describer, const nw_config *config)
{
    static const char *const norms[] = {"ffn_router_scale", "pre_ffw_norm_2", "post_ffw_norm_1",
                                        "post_ffw_norm_2"};
    const int64_t hidden = config->hidden, narrow = config->mixture.routed_ends.width;
    if (config->mixture.is_latent) {
        nw_describe_tensor(describer, NARROW,
                           (nw_exact_tensor){NW_SLOT_PARAMETER, "ffn_latent_down", narrow, hidden, false});
        nw_describe_tensor(describer, WIDEN,
                           (nw_exact_tensor){NW_SLOT_PARAMETER, "ffn_latent_up", hidden, narrow, false});
    }
    for (int role = ROUTER_NORM; config->mixture.has_own_norms && role <= ROUTED_POST_NORM; role++)
        nw_describe_tensor(
            describer, role,
            (nw_exact_tensor){NW_SLOT_FIXED_NORM, norms[role - ROUTER_NORM], .columns = hidden});
}

static void normalize_rows(const nw_parameters *own, int role, int64_t tokens, nw_rows x, float factor,
                           nw_rows y)
{
    const nw_norm norm = nw_role_norm(own, role, own->config->hidden);
#pragma omp parallel for schedule(static) if (tokens > 1)
    for (int64_t token = 0; token < tokens; token++) {
        nw_normalize_row(&norm, nw_row_at(x, token), nw_row_at(y, token));
        nw_scale_row(norm.width, factor, nw_row_at(y, token));
    }
}

static float router_factor(const nw_config *config)
{
    return 1 / sqrtf((float)config->hidden);
}

/* Gemma's router borrows the place of the routed experts' input. */
nw_status nw_begin_mixture(const nw_parameters *own, int64_t tokens, nw_rows states, nw_rows routed,
                           float *scores)
{
    const nw_config *config = own->config;
    const nw_mixture *mixture = &config->mixture;
    const nw_rows inputs = nw_rows_from(routed, mixture->routed_ends.input);
    if (mixture->has_own_norms)
        normalize_rows(own, ROUTER_NORM, tokens, states, router_factor(config), inputs);
    NW_TRY(nw_route_tokens(own, tokens, states, mixture->has_own_norms ? inputs : routed, routed, scores));
    if (mixture->has_own_norms)
        normalize_rows(own, ROUTED_NORM, tokens, states, 1, inputs);
    return mixture->is_latent ? nw_rows_times(tokens, routed, own->values[NARROW], mixture->routed_ends.width,
                                              config->hidden, inputs)
                              : NW_OK;
}

nw_status nw_end_mixture(const nw_parameters *own, int64_t tokens, nw_rows sums, nw_rows spare)
{
    const nw_config *config = own->config;
    const nw_rows routed = nw_rows_from(sums, config->hidden);
    if (config->mixture.is_latent) {
        NW_TRY(nw_rows_times(tokens, routed, own->values[WIDEN], config->hidden,
                             config->mixture.routed_ends.width, spare));
    } else if (config->mixture.has_own_norms) {
        normalize_rows(own, SHARED_POST_NORM, tokens, sums, 1, sums);
        normalize_rows(own, ROUTED_POST_NORM, tokens, routed, 1, spare);
    } else {
        return NW_OK;
    }
    for (int64_t token = 0; token < tokens; token++)
        nw_add_scaled(config->hidden, 1, nw_row_at(spare, token), nw_row_at(sums, token));
    return NW_OK;
}

nw_status nw_end_mixture_backward(const nw_parameters *own, int64_t tokens, nw_rows sums, nw_rows gradients)
{
    const nw_config *config = own->config;
    const int64_t hidden = config->hidden;
    if (config->mixture.is_latent)
        return nw_rows_times_back(tokens, gradients, own->values[WIDEN], hidden,
                                  config->mixture.routed_ends.width, false, nw_rows_from(gradients, hidden));
    const nw_norm shared = nw_role_norm(own, SHARED_POST_NORM, hidden),
                  routed = nw_role_norm(own, ROUTED_POST_NORM, hidden);
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < (config->mixture.has_own_norms ? tokens : 0); token++) {
        float *gradient = nw_row_at(gradients, token);
        nw_normalize_row_backward(&routed, nw_row_at(sums, token) + hidden, gradient, gradient + hidden, NULL,
                                  NULL);
        nw_normalize_row_backward(&shared, nw_row_at(sums, token), gradient, gradient, NULL, NULL);
    }
    return NW_OK;
}

/* Overwrites `gradient`. */
static void add_through_norm(const nw_parameters *own, int role, const nw_mixture_tape *tape, int64_t token,
                             float factor, float *gradient)
{
    const nw_norm norm = nw_role_norm(own, role, own->config->hidden);
    nw_normalize_row_backward(&norm, nw_row_at(tape->states, token), gradient, gradient, NULL, NULL);
    nw_add_scaled(norm.width, factor, gradient, nw_row_at(tape->state_gradients, token));
}

nw_status nw_begin_mixture_backward(const nw_parameters *own, int64_t tokens, const nw_mixture_tape *tape)
{
    const nw_config *config = own->config;
    const nw_mixture *mixture = &config->mixture;
    const nw_rows of_routed = nw_rows_from(tape->gradients, config->hidden);
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < tokens; token++) {
        float *of_router = mixture->has_own_norms ? memset(nw_row_at(tape->spare, token), 0,
                                                           (size_t)config->hidden * sizeof(float))
                                                  : nw_row_at(tape->gradients, token);
        nw_route_backward(own, tape->scores + token * mixture->routed,
                          nw_routes_in(config, nw_row_at(tape->routed, token)),
                          tape->slopes + token * nw_routes_per_token(config), of_router);
        if (mixture->has_own_norms) {
            add_through_norm(own, ROUTER_NORM, tape, token, router_factor(config), of_router);
            add_through_norm(own, ROUTED_NORM, tape, token, 1, nw_row_at(of_routed, token));
        }
    }
    return mixture->is_latent
               ? nw_rows_times_back(tokens, of_routed, own->values[NARROW], mixture->routed_ends.width,
                                    config->hidden, true, tape->gradients)
               : NW_OK;
}

/* The widened parameters, and for each token a spare row and a room. */
int64_t nw_finish_experts_bytes(const nw_config *config, int64_t tokens)
{
    return (config->most_widened_floats + tokens * (config->hidden + nw_connection_floats(config))) *
           (int64_t)sizeof(float);
}

static nw_status finish(const nw_config *config, const nw_block *block, int64_t tokens, nw_rows states,
                        float *memory)
{
    const nw_parameters own = nw_widen_parameters(
        config, block, &block->shape->sublayers[block->shape->sublayer_count - 1], memory);
    const nw_rows spare = {memory + config->most_widened_floats,
                           config->hidden + nw_connection_floats(config)},
                  rooms = nw_rows_from(spare, config->hidden),
                  sums = nw_rows_from(states, config->places.sums);
    NW_TRY(nw_weigh_streams(&own, tokens, states, rooms));
    NW_TRY(nw_end_mixture(&own, tokens, sums, spare));
#pragma omp parallel for schedule(static)
    for (int64_t token = 0; token < tokens; token++) {
        float *state = nw_row_at(states, token);
        nw_sublayer_output(&own, state, nw_row_at(rooms, token), nw_row_at(sums, token), state);
        memset(nw_row_at(sums, token), 0, (size_t)config->mixture.output_floats * sizeof *state);
        state[config->places.pending] = 0;
    }
    return NW_OK;
}

nw_status nw_finish_experts(const nw_config *config, const nw_block *block, int64_t tokens, float *states)
{
    if (!config->places.pending || states[config->places.pending] == 0)
        return NW_OK;
    float *memory = nw_alloc(nw_finish_experts_bytes(config, tokens), 1);
    const nw_status status =
        memory ? finish(config, block, tokens, (nw_rows){states, config->state_width}, memory) : NW_FAILED;
    nw_free(memory);
    return status;
}
