/* What a compression means for its later export. All calls are local, and for the coordinator. */
#pragma once

#include "export/format.h"
#include "recipe/recipe.h"

/* Refuses, before anything else is said, a model that the method's only export could never take. */
nw_status nw_check_exportable(const nw_recipe_options *options, const nw_model *model);

/* Says before the work what the export that suits the method would refuse or do badly. It refuses only where
 * the store would have no other use. */
nw_status nw_check_exports(const nw_recipe *recipe);

/* The size of the result's GGUF. It is 0 if it cannot be one, and nw_message then has the reason. */
nw_status nw_bytes_as_gguf(const nw_recipe *recipe, int64_t *bytes);

/* The format that keeps the matrices of these settings packed. */
const nw_export_format *nw_packing_format(const nw_settings *settings);

/* Refuses a result that this format could not take, and otherwise gives its size there. */
nw_status nw_bytes_when_packed(const nw_recipe *recipe, int64_t *bytes);
