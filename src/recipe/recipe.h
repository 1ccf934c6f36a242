/* The recipe: the method and settings for each matrix of a model, resolved once from the job's options and
 * rules. `plan`, the compression and the manifest all read it. All calls are local. */
#pragma once

#include <jansson.h>

#include "model/model.h"
#include "recipe/options.h"

typedef struct {
    nw_settings settings; /* `refine` is set only where it has an effect */
    nw_layout layout;     /* of the result */
    bool is_free;         /* an allocation decides it, and until then it is only a start */
} nw_choice;

typedef struct {
    const nw_recipe_options *options; /* borrowed, as is the model */
    const nw_model *model;
    nw_choice **blocks; /* [blocks][matrix_count] */
    /* For the embedding table and the head. One that stays exact has NW_METHOD_DENSE, and so has the
     * embedding where it is the head. */
    nw_choice outer[NW_OUTERS];
    nw_choice *lookups; /* [model->lookup_count] */
    bool refines;       /* some matrix does, so the calibration must follow the compressed model too */
    nw_pool pool;
} nw_recipe;

/* As nw_settings_check, for the job's own settings or a rule's, whose type may be left to the job's mix. The
 * job's own may leave it to a target. */
nw_status nw_check_recipe_settings(const nw_recipe_options *options, const nw_settings *settings);

/* Whether the job allocates under a mean sparsity, and not under a size. */
bool nw_keeps_mean_sparsity(const nw_recipe_options *options);

/* A GGUF holds MXFP4 as it is, so a type that is no smaller would only round it twice. If so, changes the
 * settings to keep the matrix, and returns true. */
bool nw_spare_source_blocks(const nw_layout *source, nw_settings *settings);

/* Refuses bad settings, a rule that matches nothing, a matrix that is compressed already or that its group
 * does not divide, and statistics that cannot serve. Warns where a codebook outweighs its indices, where
 * a width changes a type, and where a tensor outgrows its source. Free the recipe whatever the status. */
nw_status nw_recipe_resolve(const nw_recipe_options *options, const nw_model *model, nw_recipe *recipe);
void nw_recipe_free(nw_recipe *recipe);

static inline bool nw_recipe_compresses(const nw_recipe *recipe, nw_outer table)
{
    return recipe->outer[table].settings.method != NW_METHOD_DENSE;
}

/* Of the blocks' compressed matrices, or of all if none is. */
double nw_recipe_bits_per_weight(const nw_recipe *recipe);

/* Adds to an object the values of some options, up to a NULL, as a job file has them. It takes over the
 * object, and gives it back, or NULL if memory runs out. */
json_t *nw_add_settings(json_t *object, const nw_settings *settings, const char *const *keys);

/* The options that decide a recipe, as a store's settings hold them. NULL if memory runs out. */
json_t *nw_recipe_json(const nw_recipe_options *options);

/* Whether any matrix that reads a site is refined. */
bool nw_recipe_refines_site(const nw_recipe *recipe, const nw_block_shape *shape, int site);
