#include "../kernels/dense_check.h"
#include "calibrate/sketch.h"

enum { WIDTH = 6, MOST_TOKENS = 4096 };

static float rows[MOST_TOKENS][WIDTH], weights[MOST_TOKENS];

/* The largest error of the sketch's covariance, over the mean of the true one's diagonal. */
static double error_of_sketch(int factor, int64_t tokens, int64_t expected_rows)
{
    static float sketch[MOST_TOKENS][WIDTH], values[MOST_TOKENS * WIDTH];
    const nw_panels panels = {values, (int64_t)WIDTH * NW_PANEL};
    nw_panels_from_rows(tokens, WIDTH, (const float *)rows, panels);
    for (int64_t padding = tokens; padding % NW_PANEL; padding++)
        nw_panel_at(panels, padding / NW_PANEL, 0)[padding % NW_PANEL] = 1000;
    assert_int_equal(nw_sketch_tokens(factor, tokens, WIDTH, weights, panels), expected_rows);
    nw_panels_to_rows(expected_rows, WIDTH, panels, (float *)sketch);
    double largest = 0, trace = 0;
    for (int i = 0; i < WIDTH; i++)
        for (int j = 0; j < WIDTH; j++) {
            double exact = 0, sketched = 0;
            for (int64_t token = 0; token < tokens; token++)
                exact += pow(weights[token], 2) * rows[token][i] * rows[token][j];
            for (int64_t row = 0; row < expected_rows; row++)
                sketched += (double)sketch[row][i] * sketch[row][j];
            largest = fmax(largest, fabs(sketched - exact));
            trace += i == j ? exact : 0;
        }
    return largest / trace * WIDTH;
}

static void what_all_tokens_share_is_summed_exactly(void **state)
{
    (void)state;
    for (int token = 0; token < MOST_TOKENS; token++) {
        for (int j = 0; j < WIDTH; j++)
            rows[token][j] = (float)j - 1.5F;
        weights[token] = 2;
    }
    assert_near(error_of_sketch(4, 512, 128), 0, 1e-6);
    assert_near(error_of_sketch(2, 512, 256), 0, 1e-6);
    assert_near(error_of_sketch(4, 300, 96), 0, 1e-6);
    assert_near(error_of_sketch(4, 21, 21), 0, 1e-6);
}

/* Leaving out three tokens of four would miss it, or count it four times, and so err by 1 or more. */
static void a_token_that_stands_out_counts_once_wherever_it_is(void **state)
{
    (void)state;
    for (int place = 5; place < MOST_TOKENS; place += 1021) {
        for (int token = 0; token < MOST_TOKENS; token++) {
            for (int j = 0; j < WIDTH; j++)
                rows[token][j] = random_value((uint64_t)place, token * WIDTH + j, 1);
            weights[token] = token == place ? 300 : 1 + random_value(1, token, 0.5);
        }
        assert_near(error_of_sketch(4, MOST_TOKENS - 3, MOST_TOKENS / 4), 0, 0.2);
    }
}

static void wide_sites_and_short_texts_keep_their_rows(void **state)
{
    (void)state;
    nw_extent extent = {.length = 4096, .windows = {132, 36}, .held_out = 4, .precision = NW_PRECISION_INT8};
    assert_int_equal(nw_sketch_factor(&extent, 8192), 4);
    assert_int_equal(nw_sketch_factor(&extent, 28672), 2);
    assert_int_equal(nw_sketch_factor(&extent, 53248), 1);
    extent.length = 512;
    assert_int_equal(nw_sketch_factor(&extent, 8192), 1);
    extent.precision = NW_PRECISION_F32;
    assert_int_equal(nw_sketch_factor(&extent, 64), 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(what_all_tokens_share_is_summed_exactly),
        cmocka_unit_test(a_token_that_stands_out_counts_once_wherever_it_is),
        cmocka_unit_test(wide_sites_and_short_texts_keep_their_rows),
    };
    int failures = 0;
    RUN_ON_EVERY_TIER(tests, failures)
    return failures;
}
