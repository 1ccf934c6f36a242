/* What a compression means for a later export as a GGUF. All calls are local, and the first two are for the
 * coordinator. */
#pragma once

#include "recipe/recipe.h"

/* Under --method gguf, refuses a model that could not be exported. */
nw_status nw_check_as_gguf(const nw_recipe_options *options, const nw_model *model);

/* The size of the result's GGUF, or 0 if it cannot be one. */
nw_status nw_bytes_as_gguf(const nw_recipe *recipe, int64_t *bytes);

/* Refuses a recipe that gives GGUF types to a block's experts of one kind, but not the same to all. */
nw_status nw_check_expert_types(const nw_recipe *recipe);
