/* Covariances, their factors and solves, against plain sums in double. */
#include <math.h>

#include "../check.h"
#include "../random_tensors.h"
#include "method/refine/moments.h"
#include "method/refine/triangle.h"

enum { SIZE = 300, ROWS = 5 };

typedef struct {
    nw_pool pool;
    float *inputs, *ones, *scratch; /* inputs are [tokens, SIZE] */
    int64_t tokens;
    nw_triangle hessian, factor;
} trial;

static trial make_trial(int64_t tokens)
{
    trial test = {.tokens = tokens, .hessian = {SIZE, NW_MOMENT_PANEL, NULL, NULL, false}};
    test.inputs = random_values(&test.pool, tokens * SIZE, 1, 1);
    test.ones = random_values(&test.pool, SIZE, 1, 1);
    test.scratch = random_values(&test.pool, (int64_t)ROWS * NW_MOMENT_PANEL, 1, 1);
    test.hessian.values = random_values(&test.pool, nw_triangle_floats(SIZE, NW_MOMENT_PANEL), 1, 1);
    test.factor = nw_cholesky_alloc(&test.pool, SIZE, 7);
    for (int j = 0; j < SIZE; j++)
        test.ones[j] = 1;
    nw_product_sum sum = nw_product_sum_create(nw_cluster_alone(), SIZE, SIZE, true, &test.pool);
    assert_ok(nw_pool_status(&test.pool));
    for (int step = 0; step < 3; step++) { /* the second window twice, as after a stop */
        const float *window = test.inputs + nw_min(step, 1) * (tokens / 2) * SIZE;
        assert_ok(nw_product_sums_add(nw_cluster_alone(), &sum, NULL,
                                      (nw_assignment){{nw_min(step, 1), 1}, false},
                                      &(nw_moment_terms){.tokens = tokens / 2, .inputs.rows = window}));
    }
    nw_product_sum_spread(nw_cluster_alone(), &sum, &(nw_product_sum){0}, test.hessian.values);
    return test;
}

/* out = x inputs^T inputs. Returns x out^T. */
static double apply(const trial *test, const float *x, double out[SIZE])
{
    double form = 0;
    memset(out, 0, SIZE * sizeof *out);
    for (int64_t token = 0; token < test->tokens; token++) {
        double product = 0;
        for (int j = 0; j < SIZE; j++)
            product += (double)x[j] * test->inputs[token * SIZE + j];
        for (int j = 0; j < SIZE; j++)
            out[j] += product * test->inputs[token * SIZE + j];
        form += product * product;
    }
    return form;
}

static void forms_and_solves_hold(void **state)
{
    (void)state;
    trial test = make_trial(400);
    float *x = random_values(&test.pool, (int64_t)ROWS * SIZE, 2, 1),
          *given = random_values(&test.pool, (int64_t)ROWS * SIZE, 2, 1);
    double forms[ROWS], applied[SIZE], damping = 2;
    nw_triangle_quadratic(&test.hessian, x, ROWS, test.scratch, forms);
    assert_ok(nw_cholesky(nw_cluster_alone(),
                          &(nw_cholesky_input){.source = &test.hessian, .scales = test.ones}, &damping,
                          &test.factor));
    assert_true(damping == 2);
    nw_cholesky_solve(&test.factor, x, ROWS, test.scratch);
    for (int64_t row = 0; row < ROWS; row++) {
        assert_true(fabs(forms[row] / apply(&test, given + row * SIZE, applied) - 1) < 1e-5);
        apply(&test, x + row * SIZE, applied);
        for (int j = 0; j < SIZE; j++)
            assert_true(fabs(applied[j] + damping * x[row * SIZE + j] - given[row * SIZE + j]) < 1e-3);
    }
    nw_pool_free(&test.pool);
}

static void a_singular_matrix_gets_more_damping(void **state)
{
    (void)state;
    trial test = make_trial(10);
    nw_cholesky_input what = {.source = &test.hessian, .scales = test.ones};
    double damping = 1e-8;
    assert_ok(nw_cholesky(nw_cluster_alone(), &what, &damping, &test.factor));
    assert_true(damping > 1e-6 && damping < 1);
    test.hessian.values[0] = NAN;
    assert_ok(nw_cholesky(nw_cluster_alone(), &what, &damping, &test.factor));
    assert_true(isinf(damping));
    nw_pool_free(&test.pool);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(forms_and_solves_hold),
        cmocka_unit_test(a_singular_matrix_gets_more_damping),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
