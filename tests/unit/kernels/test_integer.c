/* Products in integers: near those of f32, and the same bits on every tier. */
#include <math.h>
#include <omp.h>
#include <string.h>

#include "../check.h"
#include "base/numbers.h"
#include "base/recycling.h"
#include "kernels/integer/amx.h"
#include "kernels/integer/integer.h"
#include "kernels/table.h"
#include "kernels/tier.h"

enum { TOKENS = 75, INPUTS = 333, OUTPUTS = 70, PANELS = 3, SQUARE = NW_PANEL * NW_PANEL };

static float x[TOKENS * INPUTS], w[OUTPUTS * INPUTS + NW_TENSOR_SLACK], panels[PANELS * INPUTS * NW_PANEL];

/* With `outliers`, three inputs are a thousand times the rest, and their weights that much smaller. */
static void draw(bool outliers)
{
    for (int at = 0; at < TOKENS * INPUTS; at++)
        x[at] =
            (float)(nw_random_unit(1, (uint64_t)at) - 0.3) * (outliers && at % INPUTS % 128 == 5 ? 1000 : 1);
    for (int at = 0; at < OUTPUTS * INPUTS; at++)
        w[at] =
            (float)(nw_random_unit(2, (uint64_t)at) - 0.5) / (outliers && at % INPUTS % 128 == 5 ? 1000 : 1);
}

static void run_weights(nw_dtype dtype, void *values, nw_exact_tokens exact, int64_t first_token, float *y)
{
    const nw_tensor weights = {{.dtype = dtype, .rows = OUTPUTS, .columns = INPUTS}, .values = values};
    const nw_panels input = {panels, (int64_t)INPUTS * NW_PANEL};
    nw_linear linear = {
        TOKENS, input, {{.weights = &weights}}, .precision = NW_PRECISION_INT8, .finish = NW_LINEAR_ROWS};
    linear.rows = y;
    linear.exact = exact;
    linear.first_token = first_token;
    nw_panels_from_rows(TOKENS, INPUTS, x, input);
    assert_ok(nw_integer_linear(&linear));
}

static void run_layer(float *y)
{
    run_weights(NW_F32, w, (nw_exact_tokens){0}, 0, y);
}

/* Of found[rows, columns], from the product of a and b. */
static double relative_error(const float *found, int rows, int columns, int depth, nw_view a, nw_view b)
{
    double error = 0, size = 0;
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++) {
            double exact = 0;
            for (int k = 0; k < depth; k++)
                exact += (double)a.data[i * a.row_stride + k * a.column_stride] *
                         b.data[k * b.row_stride + j * b.column_stride];
            error += pow(found[i * columns + j] - exact, 2);
            size += exact * exact;
        }
    return sqrt(error / size);
}

static void layers_are_near_f32_and_alike_on_every_tier(void **state)
{
    (void)state;
    static float plain[TOKENS * OUTPUTS], fast[TOKENS * OUTPUTS];
    bool usable[NW_TIERS];
    assert_ok(nw_tiers_usable(usable));
    for (int outliers = 0; outliers < 2; outliers++) {
        draw(outliers);
        nw_tier_use(NW_TIER_REFERENCE);
        run_layer(plain);
        const double error =
            relative_error(plain, TOKENS, OUTPUTS, INPUTS, nw_row_major(x, INPUTS), nw_transposed(w, INPUTS));
        assert_true(error > 1e-3 && error < 0.03);
        for (nw_tier tier = 0; tier < NW_TIERS; tier++) {
            if (!usable[tier])
                continue;
            nw_tier_use(tier);
            run_layer(fast);
            assert_memory_equal(fast, plain, sizeof plain);
        }
    }
}

/* Of the window's four, the first and the last are not among the layer's tokens. */
static void exact_tokens_are_exact_and_change_no_other(void **state)
{
    (void)state;
    static float plain[TOKENS * OUTPUTS], found[TOKENS * OUTPUTS];
    draw(true);
    run_layer(plain);
    run_weights(NW_F32, w, (nw_exact_tokens){4, {63, 64, 64 + 70, 64 + TOKENS}}, 64, found);
    for (ptrdiff_t token = 0; token < TOKENS; token++)
        if (token == 0 || token == 70)
            assert_true(relative_error(found + token * OUTPUTS, 1, OUTPUTS, INPUTS,
                                       nw_row_major(x + token * INPUTS, INPUTS),
                                       nw_transposed(w, INPUTS)) < 1e-6);
        else
            assert_memory_equal(found + token * OUTPUTS, plain + token * OUTPUTS, OUTPUTS * sizeof *plain);
}

/* Neither the rows nor the columns are whole panels, and a row may start at an odd place. */
static void bf16_weights_give_the_bits_of_their_f32_values(void **state)
{
    (void)state;
    static float plain[TOKENS * OUTPUTS], found[TOKENS * OUTPUTS];
    static uint16_t halves[OUTPUTS * INPUTS + NW_TENSOR_SLACK];
    const nw_exact_tokens exact = {1, {40}};
    bool usable[NW_TIERS];
    assert_ok(nw_tiers_usable(usable));
    draw(true);
    for (int at = 0; at < OUTPUTS * INPUTS; at++) {
        halves[at] = nw_to_bf16(w[at]);
        w[at] = nw_from_bf16(halves[at]);
    }
    run_weights(NW_F32, w, exact, 0, plain);
    for (nw_tier tier = 0; tier < NW_TIERS; tier++) {
        if (!usable[tier])
            continue;
        nw_tier_use(tier);
        run_weights(NW_BF16, halves, exact, 0, found);
        assert_memory_equal(found, plain, sizeof plain);
    }
}

static void what_recycled_memory_held_changes_no_bit(void **state)
{
    (void)state;
    enum { DIRTY_BYTES = 16 << 20 };
    static float fresh[TOKENS * OUTPUTS], recycled[TOKENS * OUTPUTS];
    draw(true);
    run_layer(fresh);
    nw_begin_recycling();
    nw_pool pool = nw_recycled_pool(DIRTY_BYTES);
    memset(NW_NEW(&pool, char, DIRTY_BYTES), 0xFF, DIRTY_BYTES);
    nw_recycled_pool_free(&pool);
    run_layer(recycled);
    nw_end_recycling();
    assert_memory_equal(recycled, fresh, sizeof fresh);
}

/* With marks, if they are asked for and the tier has them. */
static void multiply(bool marked, int64_t depth, const int8_t *left, const uint8_t *right, int32_t *sums)
{
    const nw_integer_kernels *kernels = &nw_kernels()->integer;
    uint8_t marks[64];
    assert_true(depth % NW_MARKED_STRIDE == 0 && depth / NW_MARKED_STRIDE <= (int64_t)sizeof marks);
    if (marked && kernels->mark) {
        kernels->mark(depth, left, marks);
        kernels->multiply_marked(depth, left, marks, right, sums);
    } else {
        kernels->multiply(depth, left, right, sums);
    }
}

static void the_largest_values_do_not_saturate(void **state)
{
    (void)state;
    enum { DEPTH = 64 };
    int8_t left[DEPTH * NW_PANEL];
    uint8_t right[DEPTH * NW_PANEL];
    bool usable[NW_TIERS];
    assert_ok(nw_tiers_usable(usable));
    for (int at = 0; at < DEPTH * NW_PANEL; at++)
        left[at] = at / 4 % 2 ? NW_LARGEST_INTEGER : -NW_LARGEST_INTEGER;
    memset(right, NW_INTEGER_OFFSET + NW_LARGEST_INTEGER, sizeof right);
    for (int kernel = 0; kernel < 2 * NW_TIERS; kernel++) {
        if (!usable[kernel / 2])
            continue;
        nw_tier_use(kernel / 2);
        int32_t sums[SQUARE] = {0};
        multiply(kernel % 2, DEPTH, left, right, sums);
        for (int at = 0; at < SQUARE; at++)
            assert_int_equal(sums[at], (at / NW_PANEL % 2 ? 1 : -1) * DEPTH * 63 * 127);
    }
}

/* The left values grow from stride to stride, through the size at which 16 bits stop being enough. */
static void marks_keep_short_sums_exact(void **state)
{
    (void)state;
    enum { DEPTH = 16 * NW_MARKED_STRIDE };
    static int8_t left[DEPTH * NW_PANEL];
    static uint8_t right[DEPTH * NW_PANEL];
    bool usable[NW_TIERS];
    assert_ok(nw_tiers_usable(usable));
    for (uint64_t seed = 0; seed < 8; seed++) {
        for (uint64_t at = 0; at < (uint64_t)DEPTH * NW_PANEL; at++) {
            const int size = (int)(nw_random(seed, at) % (20 + at / NW_PANEL / NW_MARKED_STRIDE));
            left[at] = (int8_t)(seed % 2 ? size : -size);
            right[at] = (uint8_t)(127 - nw_random(seed + 8, at) % (1 + seed / 2));
        }
        int32_t wanted[SQUARE] = {0};
        nw_tier_use(NW_TIER_REFERENCE);
        multiply(false, DEPTH, left, right, wanted);
        for (nw_tier tier = 0; tier < NW_TIERS; tier++) {
            if (!usable[tier])
                continue;
            int32_t sums[SQUARE] = {0};
            nw_tier_use(tier);
            multiply(true, DEPTH, left, right, sums);
            assert_memory_equal(sums, wanted, sizeof sums);
        }
    }
}

/* At every depth, with a third of the values at each end of their range. */
static void both_rival_tiles_are_exact(void **state)
{
    (void)state;
    enum { DEPTH = 328 };
    static int8_t left[DEPTH * NW_PANEL];
    static uint8_t right[DEPTH * NW_PANEL];
    for (uint64_t at = 0; at < sizeof left; at++) {
        left[at] = (int8_t)nw_max(nw_min((int64_t)(nw_random(1, at) % 381) - 190, 63), -63);
        right[at] = (uint8_t)nw_max(nw_min((int64_t)(nw_random(2, at) % 381) - 126, 127), 1);
    }
    nw_tier_use(NW_TIER_REFERENCE);
    nw_integer_multiply *reference = nw_kernels()->integer.multiply;
    nw_tier tier;
    assert_ok(nw_tier_available(&tier));
    nw_tier_use(tier);
    if (!nw_kernels()->integer.rivals[0])
        skip();
    int32_t wanted[SQUARE] = {0}, sums[2][SQUARE] = {{0}};
    for (int64_t depth = 8; depth <= DEPTH; depth += 8) {
        reference(depth, left, right, wanted);
        for (int rival = 0; rival < 2; rival++) {
            nw_kernels()->integer.rivals[rival](depth, left, right, sums[rival]);
            assert_memory_equal(sums[rival], wanted, sizeof wanted);
        }
    }
}

static void a_product_over_the_tokens_is_near_f32(void **state)
{
    (void)state;
    enum { FIRST_ROW = 288, ROWS = INPUTS - FIRST_ROW, FIRST_COLUMN = 7, COLUMNS = 101 };
    static float found[ROWS * COLUMNS];
    nw_pool pool = {0};
    draw(false);
    const nw_rounded rounded = nw_rounded_create(TOKENS, INPUTS, omp_get_max_threads(), &pool);
    assert_ok(nw_pool_status(&pool));
    nw_round_columns(TOKENS, (nw_activations){.rows = x}, &rounded);
    assert_ok(nw_rounded_product(&rounded, FIRST_ROW, ROWS, &rounded, FIRST_COLUMN, COLUMNS, false, found));
    assert_true(relative_error(found, ROWS, COLUMNS, TOKENS, nw_transposed(x + FIRST_ROW, INPUTS),
                               nw_row_major(x + FIRST_COLUMN, INPUTS)) < 0.02);
    nw_pool_free(&pool);
}

static void weighted_panels_round_as_their_rows_do(void **state)
{
    (void)state;
    static float weights[TOKENS], weighted[TOKENS * INPUTS];
    const nw_panels input = {panels, (int64_t)INPUTS * NW_PANEL};
    nw_pool pool = {0};
    draw(true);
    nw_panels_from_rows(TOKENS, INPUTS, x, input);
    for (int at = 0; at < TOKENS * INPUTS; at++) {
        weights[at / INPUTS] = 0.3F + (float)(at / INPUTS % 7);
        weighted[at] = x[at] * weights[at / INPUTS];
    }
    const nw_activations forms[] = {
        {.rows = weighted}, {.rows = x, .weights = weights}, {.panels = input, .weights = weights}};
    nw_rounded rounded[NW_COUNT(forms)];
    for (size_t i = 0; i < NW_COUNT(forms); i++) {
        rounded[i] = nw_rounded_create(TOKENS, INPUTS, omp_get_max_threads(), &pool);
        assert_ok(nw_pool_status(&pool));
        nw_round_columns(TOKENS, forms[i], &rounded[i]);
        assert_memory_equal(rounded[i].values, rounded->values,
                            (size_t)(nw_round_up(INPUTS, NW_PANEL) * rounded->depth));
        assert_memory_equal(rounded[i].scales, rounded->scales, INPUTS * sizeof *rounded->scales);
    }
    nw_pool_free(&pool);
}

/* The copy hides that both sides are the same, so nothing is mirrored there. */
static void mirrored_squares_have_the_bits_of_their_own_products(void **state)
{
    (void)state;
    const nw_range rows[] = {{0, INPUTS}, {64, 200}, {256, INPUTS - 256}},
                   columns[] = {{0, INPUTS}, {75, 130}, {301, 30}};
    static float found[2][INPUTS * INPUTS];
    nw_pool pool = {0};
    draw(true);
    const nw_rounded rounded = nw_rounded_create(TOKENS, INPUTS, omp_get_max_threads(), &pool),
                     copy = rounded;
    assert_ok(nw_pool_status(&pool));
    nw_round_columns(TOKENS, (nw_activations){.rows = x}, &rounded);
    for (int trial = 0; trial < 18; trial++) {
        const nw_range down = rows[trial % 3], across = columns[trial / 3 % 3];
        for (int side = 0; side < 2; side++)
            assert_ok(nw_rounded_product(&rounded, down.first, down.count, side ? &copy : &rounded,
                                         across.first, across.count, trial >= 9, found[side]));
        assert_memory_equal(found[0], found[1], sizeof *found);
    }
    nw_pool_free(&pool);
}

/* Skips the test unless oneDNN makes such products here. */
static void need_onednn(void)
{
    static const int8_t left[NW_TURN * NW_PANEL];
    nw_tier tier;
    assert_ok(nw_tier_available(&tier));
    nw_tier_use(tier);
    nw_amx_use(true);
    bool serves = nw_amx_pays();
#pragma omp parallel num_threads(1)
    serves = serves && nw_amx_hold(NW_TURN, left, 1);
    nw_amx_use(false);
    if (!serves)
        skip();
}

static void onednn_gives_the_same_bits(void **state)
{
    (void)state;
    enum { FIRST_ROW = 224, ROWS = INPUTS - FIRST_ROW, FIRST_COLUMN = 7, COLUMNS = 101 };
    static float layers[2][TOKENS * OUTPUTS], products[2][ROWS * COLUMNS];
    need_onednn();
    nw_pool pool = {0};
    draw(true);
    const nw_rounded rounded = nw_rounded_create(TOKENS, INPUTS, omp_get_max_threads(), &pool);
    assert_ok(nw_pool_status(&pool));
    nw_round_columns(TOKENS, (nw_activations){.rows = x}, &rounded);
    for (int used = 1; used >= 0; used--) {
        nw_amx_use(used);
        run_layer(layers[used]);
        assert_ok(nw_rounded_product(&rounded, FIRST_ROW, ROWS, &rounded, FIRST_COLUMN, COLUMNS, false,
                                     products[used]));
    }
    assert_memory_equal(layers[0], layers[1], sizeof *layers);
    assert_memory_equal(products[0], products[1], sizeof *products);
    nw_pool_free(&pool);
}

static void onednn_is_exact_beyond_f32(void **state)
{
    (void)state;
    enum { DEPTH = 28672 };
    static int8_t left[DEPTH * NW_PANEL];
    static uint8_t right[DEPTH * NW_PANEL];
    int32_t right_sums[NW_PANEL] = {0}, wanted[SQUARE] = {0};
    need_onednn();
    for (uint64_t at = 0; at < sizeof left; at++) {
        left[at] = (int8_t)(NW_LARGEST_INTEGER - nw_random(1, at) % 8);
        right[at] = (uint8_t)(127 - nw_random(2, at) % 8);
        right_sums[at / 4 % NW_PANEL] += right[at] - NW_INTEGER_OFFSET;
    }
    nw_kernels()->integer.multiply(DEPTH, left, right, wanted);
    const int32_t *found = NULL;
#pragma omp parallel num_threads(1)
    found = nw_amx_multiply(nw_amx_hold(DEPTH, left, 1), right, right_sums);
    assert_non_null(found);
    assert_memory_equal(found, wanted, sizeof wanted);
}

static void a_value_that_is_not_finite_shows_in_its_token(void **state)
{
    (void)state;
    static float y[TOKENS * OUTPUTS];
    draw(false);
    x[3 * INPUTS + 9] = NAN;
    x[40 * INPUTS + 9] = INFINITY;
    run_layer(y);
    for (int at = 0; at < TOKENS * OUTPUTS; at++)
        assert_int_equal(!isfinite(y[at]), at / OUTPUTS == 3 || at / OUTPUTS == 40);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(layers_are_near_f32_and_alike_on_every_tier),
        cmocka_unit_test(exact_tokens_are_exact_and_change_no_other),
        cmocka_unit_test(bf16_weights_give_the_bits_of_their_f32_values),
        cmocka_unit_test(what_recycled_memory_held_changes_no_bit),
        cmocka_unit_test(the_largest_values_do_not_saturate),
        cmocka_unit_test(marks_keep_short_sums_exact),
        cmocka_unit_test(both_rival_tiles_are_exact),
        cmocka_unit_test(a_product_over_the_tokens_is_near_f32),
        cmocka_unit_test(weighted_panels_round_as_their_rows_do),
        cmocka_unit_test(mirrored_squares_have_the_bits_of_their_own_products),
        cmocka_unit_test(onednn_gives_the_same_bits),
        cmocka_unit_test(onednn_is_exact_beyond_f32),
        cmocka_unit_test(a_value_that_is_not_finite_shows_in_its_token),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
