/* The choice to be made: for each unit that no option pins, the settings that it may take. All calls are
 * local, and every rank makes the same search space. */
#pragma once

#include "allocate/sensitivity.h"
#include "method/allocate/knapsack.h"
#include "recipe/recipe.h"

/* The matrices of a unit that are free, which take one setting. */
typedef struct {
    int64_t block; /* negative for a table */
    int matrix;    /* the first, or an nw_outer */
    const nw_slot *slot;
    int64_t members, copies; /* in the recipe; and of each in the file */
    nw_settings *settings;   /* one for each candidate */
} nw_tensor_group;

typedef struct {
    nw_recipe *recipe;
    bool counts_weights; /* a candidate costs the weights that it keeps, and not bytes */
    int64_t count;
    nw_tensor_group *groups; /* [count] */
    nw_item *items;          /* [count] */
    double pinned_loss;
    nw_pool pool;
} nw_search_space;

/* Borrows the recipe. Free the pool whatever the status. */
nw_status nw_search_space_create(nw_recipe *recipe, nw_search_space *space);

/* Sets every loss. */
void nw_search_space_price(nw_search_space *space, const nw_sensitivity *sensitivity);

/* What the free matrices cost as the recipe has them. */
int64_t nw_search_space_recipe_cost(const nw_search_space *space);
/* The bytes of the chosen candidates. */
int64_t nw_search_space_bytes(const nw_search_space *space);

/* Puts the chosen candidates into the recipe. */
void nw_search_space_apply(const nw_search_space *space);

/* One candidate of a group as an entry of a job file's matrices, which has "match", or "table" for a table.
 * NULL if memory runs out. */
json_t *nw_search_space_entry(const nw_search_space *space, int64_t group, int candidate);
