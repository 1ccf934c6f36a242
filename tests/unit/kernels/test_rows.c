/* The row kernels against double precision. */
#include "dense_check.h"
#include "kernels/dense/panels.h"

static void activations_and_slopes(void **state)
{
    (void)state;
    enum { COUNT = 2003 };
    float x[COUNT], twos[COUNT], y[COUNT], slopes[COUNT];
    for (int i = 0; i < COUNT; i++) {
        x[i] = random_value(1, i, i % 10 ? 6 : 200);
        twos[i] = 2;
    }
    for (nw_activation activation = 0; activation < NW_ACTIVATIONS; activation++) {
        nw_activate(activation, COUNT, x, twos, y);
        nw_activation_slope(activation, COUNT, x, twos, slopes);
        for (int i = 0; i < COUNT; i++) {
            const double exact = exact_activation(activation, x[i]);
            assert_near(y[i] / 2, exact, 4e-7 * fmax(fabsf(x[i]), fabs(exact)));
            double rise =
                exact_activation(activation, x[i] + 1e-6) - exact_activation(activation, x[i] - 1e-6);
            assert_near(slopes[i] / 2, rise / 2e-6,
                        2e-6 * (activation == NW_SQUARED_RELU ? fmax(x[i], 1) : 1));
        }
        float extremes[] = {-3e38F, 3e38F, NAN};
        nw_activate(activation, 3, extremes, NULL, extremes);
        assert_true(extremes[0] == 0 && extremes[1] == (float)exact_activation(activation, 3e38F) &&
                    isnan(extremes[2]));
    }
}

static void norms_of_any_width_and_size(void **state)
{
    (void)state;
    nw_pool pool = {0};
    for (int64_t width = 2; width < 70; width++) {
        nw_norm norm = {(nw_norm_kind)(width % 2), 1e-5F, width, random_values(&pool, width, 1, 1),
                        width % 3 ? random_values(&pool, width, 2, 1) : NULL};
        float *x = random_values(&pool, width, 3, width % 5 ? 4 : 1e30);
        double exact[70];
        for (int64_t i = 0; i < width; i++)
            exact[i] = x[i];
        exact_norm(&norm, exact, exact);
        nw_normalize_row(&norm, x, x);
        for (int64_t i = 0; i < width; i++)
            assert_near(x[i], exact[i], 2e-6);
    }
    nw_pool_free(&pool);
}

static void soft_caps_and_their_slopes(void **state)
{
    (void)state;
    nw_pool pool = {0};
    for (int64_t count = 1; count < 70; count++) {
        const double spread = (double)(count * count) / 8;
        const float *x = random_values(&pool, count, 3, spread);
        float *y = random_values(&pool, count, 3, spread), *slopes = NW_NEW(&pool, float, count);
        nw_soft_cap(count, 5, y, slopes);
        for (int64_t i = 0; i < count; i++) {
            assert_near(y[i], 5 * tanh(x[i] / 5.0), 2e-6);
            assert_near(slopes[i], pow(cosh(x[i] / 5.0), -2), 1e-6);
        }
    }
    nw_pool_free(&pool);
}

static void softmax_pieces(void **state)
{
    (void)state;
    nw_pool pool = {0};
    for (int64_t count = 1; count < 200000; count += count < 40 ? 1 : 8 * count) {
        const float *x = random_values(&pool, count, (uint64_t)count, 25);
        float *y = random_values(&pool, count, (uint64_t)count, 25), best = x[0];
        for (int64_t i = 0; i < count; i++)
            best = fmaxf(best, x[i]);
        assert_true(nw_largest(count, x) == best);
        double total = nw_exponentiate(count, best, y), exact_total = 0;
        for (int64_t i = 0; i < count; i++) {
            double exact = exp(x[i] - best);
            assert_near(y[i], exact, 2.4e-7 * exact);
            exact_total += exact;
        }
        assert_near(total, exact_total, 1e-6 * exact_total);
    }
    float odd[] = {-INFINITY, NAN};
    assert_true(isnan(nw_exponentiate(2, 0, odd)) && odd[0] == 0);
    nw_pool_free(&pool);
}

static void rotations_and_products(void **state)
{
    (void)state;
    nw_pool pool = {0};
    for (int64_t half = 1; half < 40; half++) {
        const float *turn = random_values(&pool, 2 * half, 1, 1), *x = random_values(&pool, 2 * half, 2, 1);
        float *y = random_values(&pool, 2 * half, 2, 1);
        double product = 0;
        nw_rotate(2 * half, turn, 1, y);
        nw_add_scaled(half, 3, x, y);
        for (int64_t i = 0; i < half; i++) {
            assert_near(y[i], x[i] * turn[i] - x[half + i] * turn[half + i] + 3 * x[i], 1e-6);
            assert_near(y[half + i], x[half + i] * turn[i] + x[i] * turn[half + i], 1e-6);
            product += (double)x[i] * turn[i];
        }
        assert_near(nw_dot(half, x, turn), product, 1e-5);
    }
    nw_pool_free(&pool);
}

static void squares_skip_padding_and_keep_huge_values_and_nan(void **state)
{
    (void)state;
    enum { TOKENS = 45, WIDTH = 131 };
    nw_pool pool = {0};
    float *rows = random_values(&pool, (int64_t)TOKENS * WIDTH, 1, 3e38);
    nw_panels panels = {random_values(&pool, (int64_t)2 * NW_PANEL * WIDTH, 2, 1), (int64_t)NW_PANEL * WIDTH};
    rows[40 * WIDTH] = NAN;
    nw_panels_from_rows(TOKENS, WIDTH, rows, panels);
    nw_panel_at(panels, 1, 1)[TOKENS % NW_PANEL] = NAN;
    double sums[WIDTH];
    nw_panels_sum_squares(TOKENS, WIDTH, panels, sums);
    assert_true(isnan(sums[0]));
    for (int feature = 1; feature < WIDTH; feature++) {
        double exact = 0;
        for (int token = 0; token < TOKENS; token++)
            exact += pow(rows[token * WIDTH + feature], 2);
        assert_near(sums[feature], exact, 1e-13 * exact);
    }
    nw_pool_free(&pool);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(activations_and_slopes),
        cmocka_unit_test(norms_of_any_width_and_size),
        cmocka_unit_test(soft_caps_and_their_slopes),
        cmocka_unit_test(softmax_pieces),
        cmocka_unit_test(rotations_and_products),
        cmocka_unit_test(squares_skip_padding_and_keep_huge_values_and_nan),
    };
    int failures = 0;
    RUN_ON_EVERY_TIER(tests, failures)
    return failures;
}
