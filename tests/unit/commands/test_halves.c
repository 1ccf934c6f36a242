#include <math.h>

#include "../check.h"
#include "base/dtype.h"
#include "sweep/experts/halves.h"

enum { COUNT = 2 * NW_HALVES_RUN + 5 };

static void round_trip(const float *values, int64_t count, float *back)
{
    static uint16_t halves[COUNT + 4];
    halves[nw_halves_for(count)] = 12345;
    nw_to_halves(values, count, halves);
    assert_int_equal(halves[nw_halves_for(count)], 12345);
    nw_from_halves(halves, count, back);
}

static void each_run_has_the_precision_of_f16_at_any_size(void **state)
{
    (void)state;
    static float values[COUNT], back[COUNT];
    const int sizes[] = {100, -90, 0};
    for (int at = 0; at < COUNT; at++)
        values[at] = ldexpf((float)(1 + nw_random_unit(7, (uint64_t)at)) * (at % 3 ? 1.0F : -1.0F),
                            sizes[at / NW_HALVES_RUN] - at % 29);
    round_trip(values, COUNT, back);
    for (int at = 0; at < COUNT; at++)
        assert_true(fabsf(back[at] - values[at]) <= 0x1p-11F * fabsf(values[at]));
}

static void zeros_stay_and_the_negligible_vanishes(void **state)
{
    (void)state;
    const float values[] = {0, -3, 1e-20F};
    float back[3];
    round_trip(values, 3, back);
    assert_true(back[0] == 0 && back[1] == -3 && back[2] == 0);
    round_trip(values, 1, back);
    assert_true(back[0] == 0);
}

static void what_is_not_finite_stays_so(void **state)
{
    (void)state;
    const float values[] = {-INFINITY, nw_bits_float(0x7FFFFFFF), nw_bits_float(0x7F800001)};
    float back[3];
    round_trip(values, 3, back);
    assert_true(back[0] == -INFINITY && isnan(back[1]) && isnan(back[2]));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_run_has_the_precision_of_f16_at_any_size),
        cmocka_unit_test(zeros_stay_and_the_negligible_vanishes),
        cmocka_unit_test(what_is_not_finite_stays_so),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
