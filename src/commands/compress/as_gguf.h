/* What a compression means for a later export as a GGUF. Both calls are local, for the coordinator. */
#pragma once

#include "commands/compress/recipe.h"

/* Under --method gguf, refuses a model that could not be exported. */
nw_status nw_check_as_gguf(const nw_job *job, const nw_model *model);

/* The size of the result's GGUF, or 0 if it cannot be one. */
nw_status nw_bytes_as_gguf(const nw_recipe *recipe, int64_t *bytes);
