/* Which experts a token takes, and with what weight. All calls are local. */
#pragma once

#include "model/parameters.h"

enum { NW_MAX_EXPERTS = 1024, NW_MAX_ROUTES = 65 };

/* The weight leaves out config->residual_multiplier. */
typedef struct {
    int32_t expert;
    float weight;
} nw_route;

/* The roles of the sublayer of experts. All but the first may be absent. */
enum {
    NW_ROUTER,        /* [routed, hidden] */
    NW_ROUTER_BIAS,   /* [routed], only for choosing */
    NW_SHARED_GATE,   /* [hidden] */
    NW_LOGIT_BIAS,    /* [routed] */
    NW_ROUTING_TABLE, /* [vocabulary, chosen] */
    NW_EXPERT_SCALES, /* [routed] */
    NW_ROUTER_ROLES
};

/* The shared expert, if there is one, is a token's last route. */
static inline int64_t nw_routes_per_token(const nw_config *config)
{
    return config->mixture.chosen + (config->mixture.shared_width > 0);
}

/* A token on its way to the experts is a row of floats: the mixture's inputs, and then its routes. */
static inline int64_t nw_routed_floats(const nw_config *config)
{
    return config->mixture.input_floats +
           nw_routes_per_token(config) * (int64_t)(sizeof(nw_route) / sizeof(float));
}

static inline nw_route *nw_routes_in(const nw_config *config, float *row)
{
    return (nw_route *)(row + config->mixture.input_floats);
}

/* Sets scores[tokens, routed] and the rows' routes, from the router's `inputs`, on all threads. The states
 * give the tokens' ids. Of several tokens, one's bits do not depend on the others. */
nw_status nw_route_tokens(const nw_parameters *router, int64_t tokens, nw_rows states, nw_rows inputs,
                          nw_rows rows, float *scores);

/* For one token, where slopes[r] is the gradient of the logarithm of route r's weight: adds the gradient of
 * the router's input to gradient[hidden]. */
void nw_route_backward(const nw_parameters *router, const float *scores, const nw_route *routes,
                       const float *slopes, float *gradient);

/* Where the experts' outputs are not simply added to the residual stream, a pass that leaves them out leaves
 * the streams waiting. Once the outputs are in states[tokens, state_width], this completes the block on all
 * threads. It changes nothing in states that do not wait. */
nw_status nw_finish_experts(const nw_config *config, const nw_block *block, int64_t tokens, float *states);
int64_t nw_finish_experts_bytes(const nw_config *config, int64_t tokens);

/* What a pass through a block that holds its experts allocates while it runs. */
int64_t nw_held_experts_bytes(const nw_config *config, int64_t tokens);
