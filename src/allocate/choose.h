/* Choosing a setting for each tensor under one budget. All calls are local, and for the coordinator. */
#pragma once

#include "allocate/search_space.h"

typedef struct {
    nw_search_space space;
    nw_sensitivity sensitivity; /* in the search space's pool */
    int64_t target; /* bytes of the file, or under search space.counts_weights the weights that are kept */
    int64_t file_bytes; /* under the latest choice */
} nw_allocation;

/* Sets the target, from the job and from the recipe as its options give it. Refuses one that cannot be
 * reached, with the smallest that can. */
nw_status nw_set_target(nw_allocation *allocation);

/* Chooses, and applies the choice to the recipe. */
nw_status nw_choose(nw_allocation *allocation);

/* The record of the choice that docs/format.md describes, for the caller to free. NULL if memory runs out. */
json_t *nw_describe_choice(nw_allocation *allocation);

/* Takes the choice from such a record. False if that is not of this search space. */
bool nw_recall_choice(nw_allocation *allocation, const json_t *record);
