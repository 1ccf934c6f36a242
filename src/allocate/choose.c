#include "allocate/choose.h"

#include <math.h>

#include "allocate/file_size.h"
#include "base/log.h"

/* The share of a target that may go unspent, which leaves room for the bound on a store's size to be loose.
 */
#define SLACK 0.004
#define CURVE_REACH 2.0 /* times the target */
enum { CURVE_POINTS = 24, MOST_CORRECTIONS = 3 };

static nw_status apply(nw_allocation *allocation)
{
    nw_search_space_apply(&allocation->space);
    return nw_file_bytes(allocation->space.recipe, &allocation->file_bytes);
}

static int64_t chosen_cost(const nw_search_space *space)
{
    return nw_knapsack_total(space->items, space->count).cost;
}

/* What counts against the target. */
static int64_t spent(const nw_allocation *allocation)
{
    return allocation->space.counts_weights ? chosen_cost(&allocation->space) : allocation->file_bytes;
}

nw_status nw_set_target(nw_allocation *allocation)
{
    nw_search_space *space = &allocation->space;
    const nw_recipe_options *options = space->recipe->options;
    const double parameters = (double)nw_parameter_count(space->recipe->model);
    allocation->target =
        options->target_size ? options->target_size : (int64_t)(options->target_bits * parameters / 8);
    if (space->counts_weights)
        allocation->target = nw_search_space_recipe_cost(space);
    else if (!nw_has_target(options))
        NW_TRY(nw_file_bytes(space->recipe, &allocation->target));
    nw_knapsack(space->items, space->count, -1, 0);
    NW_TRY(apply(allocation));
    const int64_t least = spent(allocation);
    if (least <= allocation->target)
        return NW_OK;
    return nw_fail(NW_BAD_INPUT,
                   "a %s of %s cannot be reached with these options; the smallest is %s, which is "
                   "--target-size %lld or --target-bits %.3f",
                   options->settings.method == NW_METHOD_GGUF ? "GGUF" : "store",
                   nw_bytes_text(allocation->target).text, nw_bytes_text(least).text, (long long)least,
                   ceil(8e3 * (double)least / parameters) / 1e3);
}

/* A file has more than its tensors, and a little of that depends on their settings. So the budget is
 * corrected by what the file then takes: a few times either way, and then downwards until it fits. */
nw_status nw_choose(nw_allocation *allocation)
{
    nw_search_space *space = &allocation->space;
    nw_search_space_price(space, &allocation->sensitivity);
    int64_t overhead = spent(allocation) - chosen_cost(space);
    for (int round = 0;; round++) {
        const int64_t budget = allocation->target - overhead;
        nw_knapsack(space->items, space->count, budget, (int64_t)(SLACK * (double)allocation->target));
        NW_TRY(apply(allocation));
        const int64_t found = spent(allocation) - chosen_cost(space);
        const bool fits = spent(allocation) <= allocation->target;
        if (fits && (round >= MOST_CORRECTIONS ||
                     (double)(overhead - found) <= SLACK / 4 * (double)allocation->target))
            return NW_OK;
        overhead = fits || found > overhead ? found : overhead + spent(allocation) - allocation->target;
    }
}

static double expected_loss(const nw_search_space *space)
{
    return space->pinned_loss + nw_knapsack_total(space->items, space->count).loss;
}

/* Pairs of bytes and loss. It leaves another choice in the items. */
static json_t *trace_curve(nw_allocation *allocation)
{
    nw_search_space *space = &allocation->space;
    const int64_t overhead = allocation->file_bytes - nw_search_space_bytes(space);
    const double most = CURVE_REACH * (double)chosen_cost(space);
    nw_knapsack(space->items, space->count, -1, 0);
    const double least = fmax((double)chosen_cost(space), most / CURVE_REACH / CURVE_REACH);
    json_t *curve = json_array();
    for (int64_t point = 0, last = -1; point < CURVE_POINTS; point++) {
        nw_knapsack(space->items, space->count,
                    (int64_t)(least + (most - least) * (double)point / (CURVE_POINTS - 1)), INT64_MAX);
        const int64_t bytes = overhead + nw_search_space_bytes(space);
        if (bytes > last && expected_loss(space) < NW_IMPOSSIBLE_LOSS / 2)
            json_array_append_new(curve, json_pack("[If]", (json_int_t)bytes, expected_loss(space)));
        last = nw_max(last, bytes);
    }
    return curve;
}

json_t *nw_describe_choice(nw_allocation *allocation)
{
    nw_search_space *space = &allocation->space;
    json_t *choices = json_array();
    for (int64_t at = 0; at < space->count; at++) {
        const nw_item *item = &space->items[at];
        json_t *entry = nw_search_space_entry(space, at, item->chosen);
        json_object_set_new(entry, "expected_kl", json_real(item->candidates[item->chosen].loss));
        json_array_append_new(choices, entry);
    }
    json_t *record = json_pack(
        "{so* sI sf so}", "target_bytes", space->counts_weights ? NULL : json_integer(allocation->target),
        "bytes", (json_int_t)allocation->file_bytes, "expected_kl", expected_loss(space), "choices", choices);
    if (json_object_set_new(record, "curve", trace_curve(allocation)) == 0 &&
        nw_recall_choice(allocation, record))
        return record;
    json_decref(record);
    return NULL;
}

static bool is_candidate(const nw_search_space *space, int64_t group, int candidate, const json_t *choice)
{
    json_t *entry = nw_search_space_entry(space, group, candidate), *value = NULL;
    const char *key = NULL;
    bool equal = entry != NULL;
    json_object_foreach(entry, key, value) equal = equal && json_equal(value, json_object_get(choice, key));
    json_decref(entry);
    return equal;
}

bool nw_recall_choice(nw_allocation *allocation, const json_t *record)
{
    nw_search_space *space = &allocation->space;
    const json_t *choices = json_object_get(record, "choices");
    if (!json_is_array(choices) || (int64_t)json_array_size(choices) != space->count)
        return false;
    for (int64_t at = 0; at < space->count; at++) {
        int candidate = 0;
        while (candidate < space->items[at].count &&
               !is_candidate(space, at, candidate, json_array_get(choices, (size_t)at)))
            candidate++;
        if (candidate == space->items[at].count)
            return false;
        space->items[at].chosen = candidate;
    }
    return true;
}
