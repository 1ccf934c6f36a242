/* The multiple-choice knapsack: one candidate for each item, with the least total loss within a budget. All
 * calls are local, and their results depend on their arguments alone. */
#pragma once

#include "base/status.h"

typedef struct {
    int64_t cost;
    double loss; /* finite, and not negative */
} nw_candidate;

typedef struct {
    nw_candidate *candidates;
    int count; /* at least 1 */
    int chosen;
} nw_item;

/* Sets every `chosen`: to the cheapest candidates if even those are over the budget. It is within one item's
 * step of the optimum, and usually much nearer. It accepts a higher loss rather than leave more than `slack`
 * unspent, where changing two items can avoid that. */
void nw_knapsack(nw_item *items, int64_t count, int64_t budget, int64_t slack);

/* Of the chosen candidates. */
nw_candidate nw_knapsack_total(const nw_item *items, int64_t count);
