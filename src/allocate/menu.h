/* The choice to be made: for each unit that no option pins, the settings that it may take. All calls are
 * local, and every rank makes the same menu. */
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
    nw_settings *settings;   /* one for each offer */
} nw_course;

typedef struct {
    const nw_job *job;
    nw_recipe *recipe;
    bool counts_weights; /* an offer costs the weights that it keeps, and not bytes */
    int64_t count;
    nw_course *courses; /* [count] */
    nw_item *items;     /* [count] */
    double pinned_loss;
    nw_pool pool;
} nw_menu;

/* Borrows the job and the recipe. Free the pool whatever the status. */
nw_status nw_menu_create(const nw_job *job, nw_recipe *recipe, nw_menu *menu);

/* Sets every loss. */
void nw_menu_price(nw_menu *menu, const nw_sensitivity *sensitivity);

/* What the free matrices cost as the recipe has them. */
int64_t nw_menu_recipe_cost(const nw_menu *menu);
/* The bytes of the chosen offers. */
int64_t nw_menu_bytes(const nw_menu *menu);

/* Puts the chosen offers into the recipe. */
void nw_menu_apply(const nw_menu *menu);

/* One offer of a course as an entry of a job file's matrices, which has "match", or "table" for a table. NULL
 * if memory runs out. */
json_t *nw_menu_entry(const nw_menu *menu, int64_t course, int offer);
