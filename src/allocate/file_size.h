/* The size of the file that a recipe gives the user. All calls are local, and for the coordinator. */
#pragma once

#include "recipe/recipe.h"

/* Under --method gguf, exactly that of the GGUF. Otherwise a close upper bound on the store's, without zstd.
 */
nw_status nw_file_bytes(const nw_recipe *recipe, int64_t *bytes);

/* The model's weights, of which a tied table counts once. */
int64_t nw_parameter_count(const nw_model *model);
