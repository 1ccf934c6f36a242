#include "model/routing.h"

#include <float.h>
#include <math.h>

#include "base/numbers.h"
#include "model/sublayers/sublayer.h"

void nw_describe_router(nw_describer *describer, const nw_config *config, int64_t block)
{
    const nw_mixture *mixture = &config->mixture;
    const bool by_token = config->of_block[block].routes_by_token;
    nw_describe_tensor(describer, NW_ROUTER,
                       (nw_exact_tensor){NW_SLOT_ROUTER, "ffn_gate_inp", .rows = mixture->routed,
                                         .columns = config->hidden});
    nw_describe_tensor(describer, NW_ROUTER_BIAS,
                       (nw_exact_tensor){NW_SLOT_ROUTER, "exp_probs_b",
                                         .columns = mixture->biased_choice && !by_token ? mixture->routed : 0,
                                         .is_bias = true});
    nw_describe_tensor(describer, NW_SHARED_GATE,
                       (nw_exact_tensor){NW_SLOT_ROUTER, "ffn_gate_inp_shexp", .rows = 1,
                                         .columns = mixture->gates_shared ? config->hidden : 0});
    if (mixture->biased_logits)
        nw_describe_tensor(describer, NW_LOGIT_BIAS,
                           (nw_exact_tensor){NW_SLOT_ROUTER, "ffn_gate_inp", 0, mixture->routed, true});
    if (by_token)
        nw_describe_tensor(describer, NW_ROUTING_TABLE,
                           (nw_exact_tensor){NW_SLOT_ROUTER, "ffn_gate_tid2eid", config->vocabulary,
                                             mixture->chosen, false});
    if (mixture->has_own_norms)
        nw_describe_tensor(describer, NW_EXPERT_SCALES,
                           (nw_exact_tensor){NW_SLOT_ROUTER, "ffn_exps_scale", .columns = mixture->routed});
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

static bool is_softmax(const nw_mixture *mixture)
{
    return !mixture->sigmoid && !mixture->root_softplus;
}

/* From logits, in place. */
static void find_scores(const nw_parameters *router, float *scores)
{
    const nw_mixture *mixture = &router->config->mixture;
    if (router->values[NW_LOGIT_BIAS])
        nw_add_scaled(mixture->routed, 1, router->values[NW_LOGIT_BIAS], scores);
    const float total = is_softmax(mixture)
                            ? nw_exponentiate(mixture->routed, nw_largest(mixture->routed, scores), scores)
                            : 1;
    for (int64_t i = 0; i < mixture->routed; i++)
        scores[i] = mixture->sigmoid         ? nw_sigmoid(scores[i])
                    : mixture->root_softplus ? sqrtf(nw_softplus(scores[i]))
                                             : scores[i] / total;
}

static void choose_best(const nw_parameters *router, const float *scores, nw_route *routes)
{
    const nw_mixture *mixture = &router->config->mixture;
    const float *bias = router->values[NW_ROUTER_BIAS];
    float merits[NW_MAX_EXPERTS] = {0};
    for (int64_t i = 0; i < mixture->routed; i++)
        merits[i] = fmaxf(scores[i] + (bias ? bias[i] : 0), -FLT_MAX);
    if (mixture->groups > 1)
        keep_best_groups(mixture, merits);
    for (int64_t r = 0; r < mixture->chosen; r++) {
        const int64_t expert = take_best(merits, mixture->routed);
        routes[r] = (nw_route){(int32_t)expert, scores[expert]};
    }
}

/* A token's experts must differ, so one that a table lists twice takes both weights, and another takes none.
 * False if the table lists one that does not exist. */
static bool choose_by_table(const nw_parameters *router, float token, const float *scores, nw_route *routes)
{
    const nw_mixture *mixture = &router->config->mixture;
    const float *listed =
        router->values[NW_ROUTING_TABLE] +
        (int64_t)fminf(fmaxf(token, 0), (float)(router->config->vocabulary - 1)) * mixture->chosen;
    int times[NW_MAX_EXPERTS] = {0}, count = 0;
    for (int64_t r = 0; r < mixture->chosen; r++) {
        if (!(listed[r] >= 0 && listed[r] < (float)mixture->routed))
            return false;
        if (times[(int)listed[r]]++ == 0)
            routes[count++].expert = (int32_t)listed[r];
    }
    for (int32_t spare = 0; count < mixture->chosen; spare++)
        if (times[spare] == 0)
            routes[count++].expert = spare;
    for (int r = 0; r < count; r++)
        routes[r].weight = (float)times[routes[r].expert] * scores[routes[r].expert];
    return true;
}

static float scale_of(const nw_parameters *router, int32_t expert)
{
    const float *scales = router->values[NW_EXPERT_SCALES];
    return router->config->mixture.scale * (scales ? scales[expert] : 1);
}

static void weigh_routes(const nw_parameters *router, const float *input, nw_route *routes)
{
    const nw_mixture *mixture = &router->config->mixture;
    const float *gate = router->values[NW_SHARED_GATE];
    float total = 1e-20F;
    for (int64_t r = 0; r < mixture->chosen; r++)
        total += routes[r].weight;
    for (int64_t r = 0; r < mixture->chosen; r++)
        routes[r].weight = (mixture->normalized ? routes[r].weight / total : routes[r].weight) *
                           scale_of(router, routes[r].expert);
    if (mixture->shared_width > 0)
        routes[mixture->chosen] = (nw_route){
            (int32_t)mixture->routed, gate ? nw_sigmoid(nw_dot(router->config->hidden, gate, input)) : 1};
}

nw_status nw_route_tokens(const nw_parameters *router, int64_t tokens, nw_rows states, nw_rows inputs,
                          nw_rows rows, float *scores)
{
    const nw_config *config = router->config;
    const int64_t routed = config->mixture.routed;
    NW_TRY(nw_rows_times(tokens, inputs, router->values[NW_ROUTER], routed, config->hidden,
                         (nw_rows){scores, routed}));
    bool all_exist = true;
#pragma omp parallel for schedule(static) reduction(&& : all_exist) if (tokens > 1)
    for (int64_t token = 0; token < tokens; token++) {
        nw_route *routes = nw_routes_in(config, nw_row_at(rows, token));
        float *own = scores + token * routed;
        find_scores(router, own);
        if (!router->values[NW_ROUTING_TABLE])
            choose_best(router, own, routes);
        else if (!choose_by_table(router, nw_row_at(states, token)[config->places.token], own, routes))
            all_exist = false;
        if (all_exist)
            weigh_routes(router, nw_row_at(inputs, token), routes);
    }
    return all_exist
               ? NW_OK
               : nw_fail(
                     NW_BAD_INPUT,
                     "the routing table of block %lld names an expert beyond the %lld that config.json has",
                     (long long)router->block + 1, (long long)routed);
}

/* Of a score's logarithm along its logit, but for a softmax's denominator. */
static float score_slope(const nw_mixture *mixture, float score)
{
    if (mixture->root_softplus)
        return score > 1e-10F ? -expm1f(-score * score) / (2 * score * score) : 0.5F;
    return mixture->sigmoid ? 1 - score : 1;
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
        const float scale = scale_of(router, routes[r].expert),
                    slope = slopes[r] -
                            (mixture->normalized && scale != 0 ? total * routes[r].weight / scale : 0);
        nw_add_scaled(hidden, slope * score_slope(mixture, scores[routes[r].expert]),
                      weights + routes[r].expert * hidden, gradient);
    }
    /* Normalizing cancels the softmax's own denominator. */
    for (int64_t i = 0; is_softmax(mixture) && !mixture->normalized && i < mixture->routed; i++)
        nw_add_scaled(hidden, -total * scores[i], weights + i * hidden, gradient);
    if (router->values[NW_SHARED_GATE])
        nw_add_scaled(hidden, slopes[mixture->chosen] * (1 - routes[mixture->chosen].weight),
                      router->values[NW_SHARED_GATE], gradient);
}
