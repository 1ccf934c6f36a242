#include "model/routing.h"

#include <float.h>
#include <math.h>

#include "base/numbers.h"
#include "model/sublayers/sublayer.h"

void nw_describe_router(nw_describer *describer, const nw_config *config)
{
    const nw_mixture *mixture = &config->mixture;
    nw_describe_tensor(describer, NW_ROUTER, (nw_exact_tensor){NW_SLOT_ROUTER, "ffn_gate_inp", .rows = mixture->routed, .columns = config->hidden});
    nw_describe_tensor(describer, NW_ROUTER_BIAS, (nw_exact_tensor){NW_SLOT_ROUTER, "exp_probs_b", .columns = mixture->biased_choice ? mixture->routed : 0, .is_bias = true});
    nw_describe_tensor(describer, NW_SHARED_GATE, (nw_exact_tensor){NW_SLOT_ROUTER, "ffn_gate_inp_shexp", .rows = 1, .columns = mixture->gates_shared ? config->hidden : 0});
}

static float sigmoid(float x)
{
    return 1 / (1 + expf(-x));
}

/* Gives the first of the largest values, and puts it out of the running. */
static int64_t take_best(float *values, int64_t count)
{
    int64_t best = 0;
    for (int64_t i = 1; i < count; i++)
        if (values[i] > values[best])
            best = i;
    values[best] = -INFINITY;
    return best;
}

/* A group's merit is that of its best two experts. Those of the other groups are put out of the running. */
static void keep_best_groups(const nw_mixture *mixture, float *merits)
{
    const int64_t members = mixture->routed / mixture->groups;
    float sums[NW_MAX_EXPERTS] = {0};
    for (int64_t group = 0; group < mixture->groups; group++) {
        float first = -INFINITY, second = -INFINITY;
        for (int64_t i = group * members; i < (group + 1) * members; i++) {
            second = fmaxf(second, fminf(first, merits[i]));
            first = fmaxf(first, merits[i]);
        }
        sums[group] = fmaxf(first + second, -FLT_MAX);
    }
    for (int64_t kept = 0; kept < mixture->chosen_groups; kept++)
        (void)take_best(sums, mixture->groups);
    for (int64_t i = 0; i < mixture->routed; i++)
        merits[i] = sums[i / members] == -INFINITY ? merits[i] : -INFINITY;
}

/* `scores` holds the logits at first. */
static void route_token(const nw_parameters *router, const float *normed, float *scores, nw_route *routes)
{
    const nw_mixture *mixture = &router->config->mixture;
    const float *bias = router->values[NW_ROUTER_BIAS], *gate = router->values[NW_SHARED_GATE];
    const float total =
        mixture->sigmoid ? 1 : nw_exponentiate(mixture->routed, nw_largest(mixture->routed, scores), scores);
    float merits[NW_MAX_EXPERTS] = {0}, chosen_total = 1e-20F;
    for (int64_t i = 0; i < mixture->routed; i++) {
        scores[i] = mixture->sigmoid ? sigmoid(scores[i]) : scores[i] / total;
        merits[i] = fmaxf(scores[i] + (bias ? bias[i] : 0), -FLT_MAX);
    }
    if (mixture->groups > 1)
        keep_best_groups(mixture, merits);
    for (int64_t r = 0; r < mixture->chosen; r++) {
        const int64_t expert = take_best(merits, mixture->routed);
        routes[r] = (nw_route){(int32_t)expert, scores[expert]};
        chosen_total += scores[expert];
    }
    for (int64_t r = 0; r < mixture->chosen; r++)
        routes[r].weight =
            (mixture->normalized ? routes[r].weight / chosen_total : routes[r].weight) * mixture->scale;
    if (mixture->shared_width > 0)
        routes[mixture->chosen] = (nw_route){
            (int32_t)mixture->routed, gate ? sigmoid(nw_dot(router->config->hidden, gate, normed)) : 1};
}

nw_status nw_route_tokens(const nw_parameters *router, int64_t tokens, nw_rows rows, float *scores)
{
    const nw_config *config = router->config;
    const int64_t routed = config->mixture.routed;
    NW_TRY(nw_rows_times(tokens, rows, router->values[NW_ROUTER], routed, config->hidden, (nw_rows){scores, routed}));
#pragma omp parallel for schedule(static) if (tokens > 1)
    for (int64_t token = 0; token < tokens; token++)
        route_token(router, nw_row_at(rows, token), scores + token * routed, nw_routes_in(config, nw_row_at(rows, token)));
    return NW_OK;
}

void nw_route_backward(const nw_parameters *router, const float *scores, const nw_route *routes,
                       const float *slopes, float *gradient)
{
    const nw_mixture *mixture = &router->config->mixture;
    const int64_t hidden = router->config->hidden;
    const float *weights = router->values[NW_ROUTER];
    float total = 0;
    for (int64_t r = 0; r < mixture->chosen; r++)
        total += slopes[r];
    for (int64_t r = 0; r < mixture->chosen; r++) {
        const float slope = slopes[r] - (mixture->normalized ? total * routes[r].weight / mixture->scale : 0);
        nw_add_scaled(hidden, mixture->sigmoid ? slope * (1 - scores[routes[r].expert]) : slope,
                      weights + routes[r].expert * hidden, gradient);
    }
    /* Normalizing cancels the softmax's own denominator. */
    for (int64_t i = 0; !mixture->sigmoid && !mixture->normalized && i < mixture->routed; i++)
        nw_add_scaled(hidden, -total * scores[i], weights + i * hidden, gradient);
    if (router->values[NW_SHARED_GATE])
        nw_add_scaled(hidden, slopes[mixture->chosen] * (1 - routes[mixture->chosen].weight),
                      router->values[NW_SHARED_GATE], gradient);
}
