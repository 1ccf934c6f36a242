#pragma once

#include "recipe/recipe.h"

/* Local. Refuses a recipe whose schemes its matrices cannot take, and names one that would work. */
nw_status nw_check_schemes(const nw_recipe *recipe);

/* Local. Whether any matrix needs the peak of its input from the calibration. */
bool nw_needs_input_peaks(const nw_recipe *recipe);

/* Local. Sets the method, bits and group that follow from the settings' scheme. With `has_group`, theirs
 * stays if the scheme allows any. */
void nw_follow_scheme(nw_settings *settings, bool has_group);
