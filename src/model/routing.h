/* Which experts a token takes, and with what weight. All calls are local. */
#pragma once

#include "model/parameters.h"

enum { NW_MAX_EXPERTS = 1024, NW_MAX_ROUTES = 65 };

/* The weight leaves out config->residual_multiplier. */
typedef struct {
    int32_t expert;
    float weight;
} nw_route;

/* The roles of the sublayer of experts: [routed, hidden], [routed] and [hidden]. The last two may be absent. */
enum { NW_ROUTER, NW_ROUTER_BIAS, NW_SHARED_GATE, NW_ROUTER_ROLES };

/* The shared expert, if there is one, is a token's last route. */
static inline int64_t nw_routes_per_token(const nw_config *config)
{
    return config->mixture.chosen + (config->mixture.shared_width > 0);
}

/* A token on its way to the experts is a row of floats: the mixture's inputs, and then its routes. */
static inline int64_t nw_routed_floats(const nw_config *config)
{
    return config->mixture.input_floats + nw_routes_per_token(config) * (int64_t)(sizeof(nw_route) / sizeof(float));
}

static inline nw_route *nw_routes_in(const nw_config *config, float *row)
{
    return (nw_route *)(row + config->mixture.input_floats);
}

/* Sets scores[tokens, routed], and the routes of rows that start with the normed stream, on all threads. Of
 * several tokens, one's bits do not depend on the others. */
nw_status nw_route_tokens(const nw_parameters *router, int64_t tokens, nw_rows rows, float *scores);

/* For one token, where slopes[r] is the gradient of the logarithm of route r's weight: adds the gradient of
 * its normed input to gradient[hidden]. */
void nw_route_backward(const nw_parameters *router, const float *scores, const nw_route *routes,
                       const float *slopes, float *gradient);

/* What a pass through a block that holds its experts allocates while it runs. */
int64_t nw_held_experts_bytes(const nw_config *config, int64_t tokens);
