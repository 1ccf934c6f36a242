#include "model/routing.h"

#include <float.h>
#include <math.h>

#include "base/numbers.h"
#include "model/config/keys.h"

static void read_blocks(nw_keys *keys, nw_config *config)
{
    const int64_t step = nw_key_integer(keys, "decoder_sparse_step", 1, 1, INT32_MAX);
    const int64_t first = nw_key_integer(keys, "first_k_dense_replace", 0, 0, INT32_MAX);
    for (int64_t block = first; block < config->blocks; block++)
        config->mixture.in_block[block] = (block + 1) % step == 0;
    const json_t *plain = nw_key(keys, "mlp_only_layers");
    bool is_list = !plain || json_is_array(plain);
    for (size_t i = 0; i < json_array_size(plain); i++) {
        const json_int_t block = json_integer_value(json_array_get(plain, i));
        is_list &= json_is_integer(json_array_get(plain, i));
        if (block >= 0 && block < config->blocks)
            config->mixture.in_block[block] = false;
    }
    if (!is_list)
        nw_keys_refuse(keys, "mlp_only_layers must be a list of layer numbers");
}

void nw_read_mixture(nw_keys *keys, nw_config *config)
{
    enum { MAX_WIDTH = 1 << 20 };
    nw_mixture *mixture = &config->mixture;
    mixture->routed = nw_key_integer(keys, "num_local_experts", 0, 1, NW_MAX_EXPERTS);
    mixture->chosen =
        nw_key_integer(keys, "num_experts_per_tok", 0, 1, nw_min(mixture->routed, NW_MAX_ROUTES - 1));
    mixture->width = nw_key_integer(keys, "moe_intermediate_size", config->intermediate, 1, MAX_WIDTH);
    mixture->shared_count = nw_key_integer(keys, "n_shared_experts", 0, 0, NW_MAX_EXPERTS);
    mixture->shared_width = nw_key_integer(keys, "shared_expert_intermediate_size",
                                           mixture->shared_count * mixture->width, 0, MAX_WIDTH);
    mixture->groups = nw_key_integer(keys, "n_group", 1, 1, mixture->routed);
    mixture->chosen_groups = nw_key_integer(keys, "topk_group", mixture->groups, 1, mixture->groups);
    mixture->sigmoid = strcmp(nw_key_text(keys, "scoring_func", ""), "sigmoid") == 0;
    mixture->normalized = nw_key_flag(keys, "norm_topk_prob");
    mixture->scale = (float)nw_key_number(keys, "routed_scaling_factor", 1, 1e-6, 1e6);
    const int64_t members = mixture->routed / mixture->groups;
    if (mixture->groups > 1 && (mixture->routed % mixture->groups || members < 2 ||
                                mixture->chosen > members * mixture->chosen_groups))
        nw_keys_refuse(keys,
                       "n_group (%lld) must divide the %lld experts into groups of at least 2, and "
                       "topk_group of them must hold "
                       "num_experts_per_tok",
                       (long long)mixture->groups, (long long)mixture->routed);
    read_blocks(keys, config);
}

nw_router nw_router_of(const nw_config *config, const nw_block *block, nw_pool *pool)
{
    const nw_sublayer *sublayer = &block->shape->sublayers[block->shape->sublayer_count - 1];
    nw_router router = {.config = config};
    for (int role = 0; role < NW_ROUTER_ROLES; role++) {
        const nw_tensor *tensor = sublayer->roles[role] < 0 ? NULL : &block->tensors[sublayer->roles[role]];
        float *values = tensor && tensor->layout.rows
                            ? NW_NEW(pool, float, tensor->layout.rows * tensor->layout.columns)
                            : NULL;
        if (values)
            nw_tensor_widen_rows(tensor, 0, tensor->layout.rows, values);
        router.tensors[role] = values;
    }
    return router;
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
static void route_token(const nw_router *router, const float *normed, float *scores, nw_route *routes)
{
    const nw_mixture *mixture = &router->config->mixture;
    const float *bias = router->tensors[NW_ROUTER_BIAS], *gate = router->tensors[NW_SHARED_GATE];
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

nw_status nw_route_tokens(const nw_router *router, int64_t tokens, const float *normed, float *scores,
                          nw_route *routes)
{
    const int64_t hidden = router->config->hidden, routed = router->config->mixture.routed;
    if (tokens > 1)
        NW_TRY(nw_gemm_threaded(tokens, routed, hidden, 1, nw_row_major(normed, hidden),
                                nw_transposed(router->tensors[NW_ROUTER], hidden), 0, scores, routed));
    for (int64_t i = 0; tokens == 1 && i < routed; i++)
        scores[i] = nw_dot(hidden, router->tensors[NW_ROUTER] + i * hidden, normed);
#pragma omp parallel for schedule(static) if (tokens > 1)
    for (int64_t token = 0; token < tokens; token++)
        route_token(router, normed + token * hidden, scores + token * routed,
                    routes + token * nw_routes_per_token(router->config));
    return NW_OK;
}

void nw_route_backward(const nw_router *router, const float *scores, const nw_route *routes,
                       const float *slopes, float *gradient)
{
    const nw_mixture *mixture = &router->config->mixture;
    const int64_t hidden = router->config->hidden;
    const float *weights = router->tensors[NW_ROUTER];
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
    if (router->tensors[NW_SHARED_GATE])
        nw_add_scaled(hidden, slopes[mixture->chosen] * (1 - routes[mixture->chosen].weight),
                      router->tensors[NW_SHARED_GATE], gradient);
}
