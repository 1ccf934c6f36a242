/* The recipe: the method and settings for each matrix of a model, resolved once from the job's options and
 * rules. `plan`, the compression and the manifest all read it. All calls are local. */
#pragma once

#include <jansson.h>

#include "model/model.h"
#include "sweep/job.h"

typedef struct {
    nw_settings settings; /* `refine` is set only where it has an effect */
    nw_layout layout;     /* of the result */
} nw_choice;

typedef struct {
    const nw_model *model; /* borrowed */
    nw_choice **blocks;    /* [blocks][matrix_count] */
    bool refines;          /* some matrix does, so the calibration must follow the compressed model too */
    nw_pool pool;
} nw_recipe;

/* Refuses bad settings, a rule that matches nothing, a matrix that is compressed already, and statistics that
 * cannot serve; warns where a codebook outweighs its indices. Free the recipe whatever the status. */
nw_status nw_recipe_resolve(const nw_job *job, const nw_model *model, nw_recipe *recipe);
void nw_recipe_free(nw_recipe *recipe);

/* Of the compressed matrices, or of all if none is. */
double nw_recipe_bits_per_weight(const nw_recipe *recipe);

/* The options that decide a recipe, as a store's settings hold them. NULL if memory runs out. */
json_t *nw_recipe_json(const nw_job *job);
