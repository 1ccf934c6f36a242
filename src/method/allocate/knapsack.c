/* A price for cost makes the items independent. Bisection finds the lowest price that fits, and greedy steps
 * spend what is left. That is poor only for an item with very long steps, as the embedding table of a small
 * model has, so each offer of the costliest item is tried in turn. */
#include "method/allocate/knapsack.h"

#include <math.h>

enum { BISECTIONS = 48 };

typedef struct {
    nw_item *items;
    int64_t count, budget;
    const nw_item *held; /* its choice is not changed */
} problem;

nw_offer nw_knapsack_total(const nw_item *items, int64_t count)
{
    nw_offer total = {0};
    for (const nw_item *item = items; item < items + count; item++) {
        total.cost += item->offers[item->chosen].cost;
        total.loss += item->offers[item->chosen].loss;
    }
    return total;
}

/* Returns the total cost. */
static int64_t choose_at_price(const problem *work, double price)
{
    for (nw_item *item = work->items; item < work->items + work->count; item++)
        for (int offer = 0; item != work->held && offer < item->count; offer++) {
            const nw_offer *own = &item->offers[offer], *best = &item->offers[item->chosen];
            if (offer == 0 || own->loss - best->loss < price * (double)(best->cost - own->cost))
                item->chosen = offer;
        }
    return nw_knapsack_total(work->items, work->count).cost;
}

/* What a change to one offer adds. */
static nw_offer change_to(const nw_item *item, int offer)
{
    const nw_offer *now = &item->offers[item->chosen];
    return (nw_offer){item->offers[offer].cost - now->cost, item->offers[offer].loss - now->loss};
}

/* Makes the change that fits and gains most for its cost. False if there is none. */
static bool spend_once(const problem *work, int64_t *left)
{
    nw_item *best = NULL;
    int best_offer = 0;
    double best_rate = 0;
    for (nw_item *item = work->items; item < work->items + work->count; item++)
        for (int offer = 0; item != work->held && offer < item->count; offer++) {
            const nw_offer change = change_to(item, offer);
            const double rate = -change.loss / fmax((double)change.cost, 1);
            if (change.cost <= *left && rate > best_rate) {
                best = item;
                best_offer = offer;
                best_rate = rate;
            }
        }
    if (!best)
        return false;
    *left -= change_to(best, best_offer).cost;
    best->chosen = best_offer;
    return true;
}

/* Infinite if nothing fits. */
static double solve(const problem *work)
{
    double low = -300, high = 300; /* logarithms of the price, to base 2 */
    if (choose_at_price(work, exp2(high)) > work->budget)
        return INFINITY;
    for (int step = 0; step < BISECTIONS; step++) {
        const double middle = (low + high) / 2;
        *(choose_at_price(work, exp2(middle)) > work->budget ? &low : &high) = middle;
    }
    for (int64_t left = work->budget - choose_at_price(work, exp2(high)); spend_once(work, &left);)
        continue;
    return nw_knapsack_total(work->items, work->count).loss;
}

typedef struct {
    nw_item *items[2];
    int offers[2];
    double loss;
} swap;

static void find_partner(const problem *work, nw_item *item, int offer, int64_t least, int64_t most,
                         swap *best)
{
    const nw_offer first = change_to(item, offer);
    for (nw_item *other = item + 1; other < work->items + work->count; other++)
        for (int its = 0; its < other->count; its++) {
            const nw_offer second = change_to(other, its);
            const int64_t cost = first.cost + second.cost;
            if (cost >= least && cost <= most && first.loss + second.loss < best->loss)
                *best = (swap){{item, other}, {offer, its}, first.loss + second.loss};
        }
}

/* The change of two items that adds from `least` to `most` cost with the lowest loss, unless that doubles it.
 */
static void swap_two(const problem *work, int64_t least, int64_t most)
{
    swap best = {.loss = nw_knapsack_total(work->items, work->count).loss};
    for (nw_item *item = work->items; item < work->items + work->count; item++)
        for (int offer = 0; offer < item->count; offer++)
            find_partner(work, item, offer, least, most, &best);
    for (int which = 0; which < 2 && best.items[0]; which++)
        best.items[which]->chosen = best.offers[which];
}

void nw_knapsack(nw_item *items, int64_t count, int64_t budget, int64_t slack)
{
    problem work = {items, count, budget, NULL};
    if (count == 0 || isinf(solve(&work)))
        return;
    nw_item *costliest = items;
    for (nw_item *item = items; item < items + count; item++)
        if (item->offers[item->chosen].cost > costliest->offers[costliest->chosen].cost)
            costliest = item;
    work.held = costliest;
    int best = costliest->chosen;
    double least = INFINITY;
    for (costliest->chosen = 0; costliest->chosen < costliest->count; costliest->chosen++) {
        const double loss = solve(&work);
        best = loss < least ? costliest->chosen : best;
        least = fmin(least, loss);
    }
    costliest->chosen = best;
    (void)solve(&work);
    const int64_t left = budget - nw_knapsack_total(items, count).cost;
    if (left > slack)
        swap_two(&work, left - slack, left);
}
