/* The target and the damping of --refine, on inputs whose right answer is known in closed form. */
#include <math.h>

#include "../check.h"
#include "../random_tensors.h"
#include "method/refine/damping.h"
#include "method/refine/target.h"

enum { ROWS = 5, COLUMNS = 8, TOKENS = 4096 };

typedef struct {
    double followed_scale; /* x' is that many times x */
    bool wants_outputs, feeds_attention;
    double plain_scale;    /* the plain result is that many times W */
    double expected;       /* the target is that many times W */
    double held_out_scale; /* like the first, for held-out tokens; 0 for none */
} situation;

static nw_tensor scaled(const nw_tensor *weights, double factor)
{
    nw_tensor copy;
    assert_ok(nw_tensor_copy(&copy, weights));
    for (int i = 0; i < ROWS * COLUMNS; i++)
        ((float *)copy.values)[i] *= (float)factor;
    return copy;
}

/* Each token has one feature, so the Hessian is a multiple of the identity. */
static nw_moments moments_of(const situation *given, const float *weights)
{
    nw_cluster *alone = nw_cluster_alone();
    const int64_t width = given->wants_outputs ? ROWS : COLUMNS;
    nw_moments moments = {.followed_tokens = TOKENS, .tokens = TOKENS, .wants_outputs = given->wants_outputs};
    moments.followed = nw_product_sum_create(alone, COLUMNS, COLUMNS, true, &moments.pool);
    moments.cross = nw_product_sum_create(alone, width, COLUMNS, false, &moments.pool);
    float *followed = NW_NEW(&moments.pool, float, (int64_t)TOKENS *COLUMNS),
          *wanted = NW_NEW(&moments.pool, float, TOKENS *width);
    for (int64_t token = 0; token < TOKENS; token++) {
        const int64_t feature = token % COLUMNS;
        followed[token * COLUMNS + feature] = (float)given->followed_scale;
        for (int64_t j = 0; j < width; j++)
            wanted[token * width + j] =
                given->wants_outputs ? weights[j * COLUMNS + feature] : (float)(j == feature);
    }
    const int64_t held = given->held_out_scale ? nw_held_out_tokens(COLUMNS) : 0;
    moments.held_out = (nw_held_out){held, NW_NEW(&moments.pool, float, held *COLUMNS),
                                     NW_NEW(&moments.pool, float, held *width)};
    for (int64_t token = 0; token < held; token++) {
        float *input = moments.held_out.inputs + token * COLUMNS;
        input[token % COLUMNS] = (float)given->held_out_scale;
        for (int64_t j = 0; j < width; j++)
            moments.held_out.wanted[token * width + j] =
                wanted[token * width + j] - (given->wants_outputs ? 0 : input[j]);
    }
    const nw_assignment window = {{0, 1}, false};
    const nw_moment_terms terms = {.tokens = TOKENS, .inputs.rows = followed, .wanted.rows = wanted};
    assert_ok(nw_product_sums_add(alone, &moments.followed, &moments.cross, window, &terms));
    return moments;
}

static void check(situation given)
{
    nw_tensor weights =
        random_tensor((nw_layout){.dtype = NW_F32, .rows = ROWS, .columns = COLUMNS}, 3, 0, 1);
    nw_tensor plain = scaled(&weights, given.plain_scale), expected = scaled(&weights, given.expected);
    nw_moments moments = moments_of(&given, weights.values);
    nw_site_hessian hessian = {0};
    assert_ok(nw_site_hessian_prepare(nw_cluster_alone(), &moments, &hessian));
    float target[ROWS * COLUMNS];
    const nw_problem problem = {.weights = &weights,
                                .moments = &moments,
                                .site_hessian = &hessian,
                                .feeds_attention = given.feeds_attention};
    const nw_refining refining = {.cluster = nw_cluster_alone(),
                                  .problem = &problem,
                                  .own = {0, ROWS},
                                  .hessian = hessian.hessian,
                                  .sizes = hessian.sizes,
                                  .target = target};
    nw_pool pool = {0};
    assert_ok(nw_find_target(&refining, &plain, &pool));
    for (int i = 0; i < ROWS * COLUMNS; i++)
        assert_true(fabsf(target[i] - ((const float *)expected.values)[i]) < 1e-4F);
    nw_site_hessian_free(&hessian);
    nw_moments_free(&moments);
    nw_tensor_free(&weights);
    nw_tensor_free(&plain);
    nw_tensor_free(&expected);
}

static void without_an_earlier_error_it_is_the_dense_matrix(void **state)
{
    (void)state;
    for (int outputs = 0; outputs < 2; outputs++)
        check((situation){.followed_scale = 1, .wants_outputs = outputs, .plain_scale = 0.9, .expected = 1});
}

/* With x' = a x, the ridge regression gives (1 / a + r) / (1 + r) times W, where r is the damping times 1.01.
 */
static void it_undoes_a_shrunken_input_as_far_as_the_damping_allows(void **state)
{
    (void)state;
    for (int outputs = 0; outputs < 2; outputs++) {
        const double ridge = 1.01 * (0.03 + (outputs ? 180 : 60) * sqrt(COLUMNS) / TOKENS);
        check((situation){.followed_scale = 0.5,
                          .wants_outputs = outputs,
                          .plain_scale = 1,
                          .expected = (2 + ridge) / (1 + ridge)});
    }
}

/* Where held-out tokens have x' = b x, the best multiple of W is 1 / b, if that lies on the regression's way.
 */
static void it_goes_only_as_far_as_held_out_tokens_bear_out(void **state)
{
    (void)state;
    for (int outputs = 0; outputs < 2; outputs++) {
        situation given = {.followed_scale = 0.5,
                           .wants_outputs = outputs,
                           .plain_scale = 1,
                           .held_out_scale = 0.8,
                           .expected = 1.25};
        check(given);
        given.held_out_scale = 2;
        given.expected = 1;
        check(given);
    }
}

/* Independent inputs have nothing to feed back, and a few tokens only seem to. Copies of one have much. */
static void the_damping_is_high_only_where_the_hessian_misleads(void **state)
{
    (void)state;
    enum { WIDE = 64, FEW = 512 };
    double chosen[2];
    for (int related = 0; related < 2; related++) {
        nw_tensor tokens =
            random_tensor((nw_layout){.dtype = NW_F32, .rows = (int64_t)2 * FEW, .columns = WIDE}, 5, 0, 1);
        float *x = tokens.values;
        for (int64_t at = 0; related && at < (int64_t)2 * FEW * WIDE; at++)
            x[at] = at % WIDE ? x[at - at % WIDE] + 0.01F * x[at] : x[at];
        nw_moments moments = {
            .followed_tokens = FEW, .tokens = FEW, .held_out = {FEW, x + (int64_t)FEW * WIDE, NULL}};
        moments.followed = nw_product_sum_create(nw_cluster_alone(), WIDE, WIDE, true, &moments.pool);
        assert_ok(nw_product_sums_add(nw_cluster_alone(), &moments.followed, NULL,
                                      (nw_assignment){{0, 1}, false},
                                      &(nw_moment_terms){.tokens = FEW, .inputs.rows = x}));
        nw_site_hessian hessian = {0};
        nw_pool pool = {0};
        assert_ok(nw_site_hessian_prepare(nw_cluster_alone(), &moments, &hessian));
        assert_ok(nw_choose_damping(nw_cluster_alone(), &moments, &hessian, &pool));
        chosen[related] = hessian.damping;
        nw_site_hessian_free(&hessian);
        nw_moments_free(&moments);
        nw_tensor_free(&tokens);
    }
    const double formula = nw_damping_for(WIDE, FEW, NW_NOISE_OF_ROUNDING);
    assert_true(chosen[0] > formula && chosen[1] < formula / 2);
}

static void queries_and_keys_get_back_what_rounding_takes_up_to_a_quarter(void **state)
{
    (void)state;
    check((situation){.followed_scale = 1, .feeds_attention = true, .plain_scale = 0.9, .expected = 1.1});
    check((situation){.followed_scale = 1, .feeds_attention = true, .plain_scale = 0.5, .expected = 1.25});
    check((situation){.followed_scale = 1, .feeds_attention = true, .plain_scale = 1.1, .expected = 1});
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(without_an_earlier_error_it_is_the_dense_matrix),
        cmocka_unit_test(it_undoes_a_shrunken_input_as_far_as_the_damping_allows),
        cmocka_unit_test(it_goes_only_as_far_as_held_out_tokens_bear_out),
        cmocka_unit_test(the_damping_is_high_only_where_the_hessian_misleads),
        cmocka_unit_test(queries_and_keys_get_back_what_rounding_takes_up_to_a_quarter),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
