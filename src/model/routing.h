/* Which experts a token takes, and with what weight. All calls are local. */
#pragma once

#include "model/block.h"

enum { NW_MAX_EXPERTS = 1024, NW_MAX_ROUTES = 65 };

/* The weight leaves out config->residual_multiplier. */
typedef struct {
    int32_t expert;
    float weight;
} nw_route;

/* The roles of the sublayer of experts. */
enum { NW_ROUTER, NW_ROUTER_BIAS, NW_SHARED_GATE, NW_ROUTER_ROLES };

/* A router's tensors in f32, by role: [routed, hidden], [routed] and [hidden]. The last two may be NULL. */
typedef struct {
    const nw_config *config;
    const float *tensors[NW_ROUTER_ROLES];
} nw_router;

/* For a block that has experts. The arrays live in `pool`, and are not filled in if that has failed. */
nw_router nw_router_of(const nw_config *config, const nw_block *block, nw_pool *pool);

/* The shared expert, if there is one, is a token's last route. */
static inline int64_t nw_routes_per_token(const nw_config *config)
{
    return config->mixture.chosen + (config->mixture.shared_width > 0);
}

/* From normed[tokens, hidden] to scores[tokens, routed] and routes[tokens, nw_routes_per_token], on all
 * threads. Of several tokens, one's bits do not depend on the others. */
nw_status nw_route_tokens(const nw_router *router, int64_t tokens, const float *normed, float *scores,
                          nw_route *routes);

/* For one token, where slopes[r] is the gradient of the logarithm of route r's weight: adds the gradient of
 * its normed input to gradient[hidden]. */
void nw_route_backward(const nw_router *router, const float *scores, const nw_route *routes,
                       const float *slopes, float *gradient);

/* What a pass through a block that holds its experts allocates while it runs. */
int64_t nw_held_experts_bytes(const nw_config *config, int64_t tokens);
