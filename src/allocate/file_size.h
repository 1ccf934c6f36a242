/* The size of the file that a recipe gives the user. All calls are local, and for the coordinator. */
#pragma once

#include "recipe/recipe.h"

/* Under --method gguf, exactly that of the GGUF. Otherwise a close upper bound on the store's, without zstd.
 */
nw_status nw_file_bytes(const nw_recipe *recipe, int64_t *bytes);

/* That upper bound under any method; and the same for a store that keeps a model's tensors as they are, with
 * the notes of a training. `side_files` may be NULL. */
nw_status nw_store_bytes(const nw_recipe *recipe, int64_t *bytes);
nw_status nw_trained_store_bytes(const nw_model *model, nw_source *side_files, bool adds_biases,
                                 int64_t *bytes);

/* The arrays of the tensors outside the blocks, and of all the tensors. A tied table counts once. */
int64_t nw_outer_bytes(const nw_model *model);
int64_t nw_weights_bytes(const nw_model *model);

/* The model's weights, of which a tied table counts once. */
int64_t nw_parameter_count(const nw_model *model);
