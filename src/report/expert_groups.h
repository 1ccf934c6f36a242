/* A model may have tens of thousands of expert matrices, so people are shown those of a block by kind. */
#pragma once

#include <jansson.h>

/* The "tensors" of a store's description, with one item for a block's experts of one kind and encoding. That
 * is a copy of the first, with their mean "relative_error", their total "bytes", their number in "experts",
 * the number that were blended in "blended_experts", and in "label" their name with a star for the number.
 * The caller owns the result, which is NULL when out of memory. */
json_t *nw_group_experts(const json_t *tensors);
