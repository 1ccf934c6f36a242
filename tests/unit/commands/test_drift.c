#include <math.h>

#include "../check.h"
#include "calibrate/drift.h"

enum { HIDDEN = 4, ROUTES = 3 };

static const nw_config config = {
    .hidden = HIDDEN, .residual_multiplier = 0.25F, .mixture = {.routed = 1, .routed_ends.width = HIDDEN}};

/* With weights that do not add up to 1, as DeepSeek's do not. */
static void the_routes_of_a_token_together_cancel_its_drift(void **state)
{
    (void)state;
    const float drift[HIDDEN + NW_DRIFT_EXTRAS] = {0.5F, -1, 0, 2, 3, 3},
                               weights[ROUTES] = {1.5F, 0.75F, 0.25F};
    const float outputs[ROUTES][HIDDEN] = {{1, 2, 3, 4}, {-2, 0, 1, 1}, {8, -8, 0, 1}};
    float beyond_dense[HIDDEN] = {0}, wanted[HIDDEN];
    for (int route = 0; route < ROUTES; route++) {
        const float weight = nw_wanted_output_of_route(
            &config, 0, &(nw_routed){.weight = weights[route], .total = 2.5F}, drift, outputs[route], wanted);
        for (int j = 0; j < HIDDEN; j++)
            beyond_dense[j] += 0.25F * weights[route] * (wanted[j] / weight - outputs[route][j]);
    }
    for (int j = 0; j < HIDDEN; j++)
        assert_true(fabsf(beyond_dense[j] - drift[j]) < 1e-5F);
}

static void the_route_that_makes_a_sink_counts_like_any_other(void **state)
{
    (void)state;
    const float drift[HIDDEN + NW_DRIFT_EXTRAS] = {0, 0, 0, 0, 1, 1}, output[HIDDEN] = {8000, 0, 0, 0};
    float wanted[HIDDEN];
    (void)nw_wanted_output_of_route(&config, 0, &(nw_routed){.weight = 1, .total = 1}, drift, output, wanted);
    assert_true(fabs(0.25 * nw_root_mean_square(wanted, HIDDEN, 0) - 1) < 1e-3);
}

static void a_false_sink_adds_less_error_than_a_usual_token(void **state)
{
    (void)state;
    assert_true(nw_trust(1, 0.01) == 1 && nw_trust(1, 1.2) == 1);
    for (int size = 30; size < 100000; size *= 10)
        assert_true(nw_trust(1, size) * (float)size < 0.1F);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_routes_of_a_token_together_cancel_its_drift),
        cmocka_unit_test(the_route_that_makes_a_sink_counts_like_any_other),
        cmocka_unit_test(a_false_sink_adds_less_error_than_a_usual_token),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
