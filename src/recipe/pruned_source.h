/* What a recipe would do to a model that has been pruned already. */
#pragma once

#include "recipe/recipe.h"

/* Local, on the coordinator. Warns if the first or the middle block has a pruned matrix whose zeros its
 * encoding cannot hold. It reads a few rows of each. */
nw_status nw_warn_of_lost_zeros(const nw_recipe *recipe);
