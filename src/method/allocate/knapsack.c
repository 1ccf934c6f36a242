/* A price for cost makes the items independent. Bisection finds the lowest price that fits, and greedy steps
 * spend what is left. That is poor only for an item with very long steps, as the embedding table of a small
 * model has, so each candidate of the costliest item is tried in turn. */
#include "method/allocate/knapsack.h"

#include <math.h>

enum { BISECTIONS = 48 };

typedef struct {
    nw_item *items;
    int64_t count, budget;
    const nw_item *held; /* its choice is not changed */
} problem;

nw_candidate nw_knapsack_total(const nw_item *items, int64_t count)
{
    nw_candidate total = {0};
    for (const nw_item *item = items; item < items + count; item++) {
        total.cost += item->candidates[item->chosen].cost;
        total.loss += item->candidates[item->chosen].loss;
    }
    return total;
}

/* Returns the total cost. */
static int64_t choose_at_price(const problem *work, double price)
{
    for (nw_item *item = work->items; item < work->items + work->count; item++)
        for (int candidate = 0; item != work->held && candidate < item->count; candidate++) {
            const nw_candidate *own = &item->candidates[candidate], *best = &item->candidates[item->chosen];
            if (candidate == 0 || own->loss - best->loss < price * (double)(best->cost - own->cost))
                item->chosen = candidate;
        }
    return nw_knapsack_total(work->items, work->count).cost;
}

/* What a change to one candidate adds. */
static nw_candidate change_to(const nw_item *item, int candidate)
{
    const nw_candidate *now = &item->candidates[item->chosen];
    return (nw_candidate){item->candidates[candidate].cost - now->cost,
                          item->candidates[candidate].loss - now->loss};
}

/* Makes the change that fits and gains most for its cost. False if there is none. */
static bool spend_once(const problem *work, int64_t *left)
{
    nw_item *best = NULL;
    int best_candidate = 0;
    double best_rate = 0;
    for (nw_item *item = work->items; item < work->items + work->count; item++)
        for (int candidate = 0; item != work->held && candidate < item->count; candidate++) {
            const nw_candidate change = change_to(item, candidate);
            const double rate = -change.loss / fmax((double)change.cost, 1);
            if (change.cost <= *left && rate > best_rate) {
                best = item;
                best_candidate = candidate;
                best_rate = rate;
            }
        }
    if (!best)
        return false;
    *left -= change_to(best, best_candidate).cost;
    best->chosen = best_candidate;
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
    int candidates[2];
    double loss;
} swap;

static void find_partner(const problem *work, nw_item *item, int candidate, int64_t least, int64_t most,
                         swap *best)
{
    const nw_candidate first = change_to(item, candidate);
    for (nw_item *other = item + 1; other < work->items + work->count; other++)
        for (int its = 0; its < other->count; its++) {
            const nw_candidate second = change_to(other, its);
            const int64_t cost = first.cost + second.cost;
            if (cost >= least && cost <= most && first.loss + second.loss < best->loss)
                *best = (swap){{item, other}, {candidate, its}, first.loss + second.loss};
        }
}

/* The change of two items that adds from `least` to `most` cost with the lowest loss, unless that doubles it.
 */
static void swap_two(const problem *work, int64_t least, int64_t most)
{
    swap best = {.loss = nw_knapsack_total(work->items, work->count).loss};
    for (nw_item *item = work->items; item < work->items + work->count; item++)
        for (int candidate = 0; candidate < item->count; candidate++)
            find_partner(work, item, candidate, least, most, &best);
    for (int which = 0; which < 2 && best.items[0]; which++)
        best.items[which]->chosen = best.candidates[which];
}

void nw_knapsack(nw_item *items, int64_t count, int64_t budget, int64_t slack)
{
    problem work = {items, count, budget, NULL};
    if (count == 0 || isinf(solve(&work)))
        return;
    nw_item *costliest = items;
    for (nw_item *item = items; item < items + count; item++)
        if (item->candidates[item->chosen].cost > costliest->candidates[costliest->chosen].cost)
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
