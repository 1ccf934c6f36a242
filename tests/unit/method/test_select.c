/* Each rule of selection against its definition, on scores full of ties. */
#include "../check.h"
#include "../kernels/dense_check.h"
#include "base/numbers.h"
#include "method/prune/select.h"

enum { MOST_ROWS = 9, MOST_COLUMNS = 70, ROW_BYTES = 9, TRIALS = 60 };

typedef struct {
    nw_layout layout;
    float scores[MOST_ROWS * MOST_COLUMNS];
    uint8_t mask[MOST_ROWS * ROW_BYTES];
    nw_selection selection;
} trial;

static void copy_scores(const void *context, int64_t row, float *scores)
{
    const trial *test = context;
    memcpy(scores, test->scores + row * test->layout.columns, (size_t)test->layout.columns * sizeof *scores);
}

static void make_trial(trial *test, uint64_t seed)
{
    static const float few[] = {0, 1e-40F, 1, 1.0000001F, 2, 3e38F};
    *test = (trial){.layout = {.rows = 1 + (int64_t)(nw_random(seed, 0) % MOST_ROWS),
                               .columns = 1 + (int64_t)(nw_random(seed, 1) % MOST_COLUMNS),
                               .group = 1 + (int32_t)(seed % 9)}};
    test->layout.keep = 1 + (int32_t)(nw_random(seed, 2) % (uint64_t)test->layout.group);
    for (uint64_t i = 0; i < NW_COUNT(test->scores); i++)
        test->scores[i] =
            seed % 2 ? few[nw_random(seed, 3 + i) % NW_COUNT(few)] : (float)nw_random_unit(seed, 3 + i);
    test->selection = (nw_selection){copy_scores, test, &test->layout, test->mask};
}

/* Of flat indices [first, end), exactly the best `kept` are in the mask. */
static void assert_best_kept(const trial *test, int64_t first, int64_t end, int64_t kept)
{
    for (int64_t i = first; i < end; i++) {
        int64_t better = 0, row = i / test->layout.columns, column = i % test->layout.columns;
        for (int64_t j = first; j < end; j++)
            better += test->scores[j] > test->scores[i] || (test->scores[j] == test->scores[i] && j < i);
        assert_int_equal(test->mask[row * nw_mask_row_bytes(&test->layout) + column / 8] >> column % 8 & 1,
                         better < kept);
    }
}

static void the_best_of_the_matrix_are_kept(void **state)
{
    (void)state;
    for (uint64_t seed = 0; seed < TRIALS; seed++) {
        trial test;
        make_trial(&test, seed);
        int64_t size = test.layout.rows * test.layout.columns, kept = size * (int64_t)(seed % 7) / 6;
        assert_ok(nw_select_overall(nw_cluster_alone(), &test.selection, kept, false));
        assert_best_kept(&test, 0, size, kept);
    }
}

static void the_best_of_each_row_and_group_are_kept(void **state)
{
    (void)state;
    for (uint64_t seed = 0; seed < TRIALS; seed++) {
        trial test;
        make_trial(&test, seed);
        int64_t columns = test.layout.columns, kept = columns * (int64_t)(seed % 7) / 6;
        assert_ok(nw_select_in_rows(nw_cluster_alone(), &test.selection, kept));
        for (int64_t row = 0; row < test.layout.rows; row++)
            assert_best_kept(&test, row * columns, (row + 1) * columns, kept);
        assert_ok(nw_select_in_groups(nw_cluster_alone(), &test.selection));
        for (int64_t row = 0; row < test.layout.rows; row++)
            for (int64_t first = 0; first < columns; first += test.layout.group) {
                int64_t size = nw_min(test.layout.group, columns - first), start = row * columns + first;
                assert_best_kept(&test, start, start + size,
                                 nw_ceil_div(size * test.layout.keep, test.layout.group));
            }
    }
}

static void a_decimal_fraction_counts_as_written(void **state)
{
    (void)state;
    assert_int_equal(nw_removed_count(0.29, 100), 29);
    assert_int_equal(nw_removed_count(0.5, 7), 3);
    assert_int_equal(nw_removed_count(0.5, 3LL << 40), 3LL << 39);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_best_of_the_matrix_are_kept),
        cmocka_unit_test(the_best_of_each_row_and_group_are_kept),
        cmocka_unit_test(a_decimal_fraction_counts_as_written),
    };
    int failures = 0;
    RUN_ON_EVERY_TIER(tests, failures)
    return failures;
}
