/* The knapsack against a search of every combination. */
#include <math.h>

#include "../check.h"
#include "base/numbers.h"
#include "method/allocate/knapsack.h"

enum { ITEMS = 7, OFFERS = 4, TRIALS = 100 };

static double least_loss(const nw_item *items, int count, int64_t budget)
{
    if (budget < 0 || count == 0)
        return budget < 0 ? INFINITY : 0;
    double least = INFINITY;
    for (const nw_candidate *candidate = items->candidates; candidate < items->candidates + items->count;
         candidate++)
        least = fmin(least, candidate->loss + least_loss(items + 1, count - 1, budget - candidate->cost));
    return least;
}

/* Losses fall fourfold a bit, roughly, and the first item is as large as the rest together. Returns the least
 * cost. */
static int64_t make_items(uint64_t seed, nw_candidate candidates[ITEMS][OFFERS], nw_item *items)
{
    int64_t least = 0;
    for (int item = 0; item < ITEMS; item++) {
        const uint64_t key = nw_random(seed, (uint64_t)item);
        const int64_t size = item == 0 ? 900 : 100 + (int64_t)(key % 100);
        for (int candidate = 0; candidate < OFFERS; candidate++) {
            const int bits = 2 + (candidate + item) % OFFERS;
            candidates[item][candidate] =
                (nw_candidate){bits * size, (double)size * pow(4, 2 * nw_random_unit(key, OFFERS) - bits) *
                                                (1 + nw_random_unit(key, (uint64_t)candidate))};
        }
        items[item] = (nw_item){candidates[item], OFFERS, 0};
        least += 2 * size;
    }
    return least;
}

static void fits_and_is_near_the_optimum(__attribute__((unused)) void **state)
{
    double excess = 0;
    for (uint64_t seed = 0; seed < TRIALS; seed++) {
        nw_candidate candidates[ITEMS][OFFERS];
        nw_item items[ITEMS];
        const int64_t budget = make_items(seed, candidates, items) + (int64_t)seed * 55;
        nw_knapsack(items, ITEMS, budget, INT64_MAX);
        const nw_candidate total = nw_knapsack_total(items, ITEMS);
        const double ratio = total.loss / least_loss(items, ITEMS, budget);
        assert_true(total.cost <= budget && ratio < 1.1);
        excess += ratio - 1;
    }
    assert_true(excess / TRIALS < 0.01);
}

static void takes_the_cheapest_when_nothing_fits(__attribute__((unused)) void **state)
{
    nw_candidate candidates[ITEMS][OFFERS];
    nw_item items[ITEMS];
    const int64_t least = make_items(1, candidates, items);
    nw_knapsack(items, ITEMS, least - 1, 0);
    assert_int_equal(nw_knapsack_total(items, ITEMS).cost, least);
}

static void gives_up_a_little_to_come_within_the_slack(__attribute__((unused)) void **state)
{
    nw_item items[] = {{(nw_candidate[]){{0, 2}, {90, 1}}, 2, 0},
                       {(nw_candidate[]){{0, 2}, {99, 1.1}}, 2, 0}};
    nw_knapsack(items, 2, 100, 10);
    assert_int_equal(nw_knapsack_total(items, 2).cost, 90);
    nw_knapsack(items, 2, 100, 1);
    assert_int_equal(nw_knapsack_total(items, 2).cost, 99);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(fits_and_is_near_the_optimum),
                                       cmocka_unit_test(takes_the_cheapest_when_nothing_fits),
                                       cmocka_unit_test(gives_up_a_little_to_come_within_the_slack)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
