/* What the public calls share. */
#pragma once

#include "encoding/tensor.h"
#include "nowag.h"

/* Takes over the tensor's arrays, even on failure. */
nw_status nw_api_wrap(nw_tensor *tensor, nowag_matrix **matrix);

/* Of a list that ends with NULL, or is NULL. */
int nw_api_count_words(const char *const *words);
