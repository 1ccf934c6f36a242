/* Which matrices a config says are quantized, for a model whose weights are not at hand. A folder's own
 * tensors tell that better. */
#pragma once

#include "store/huggingface/quantization.h"

typedef struct nw_targets nw_targets;

/* Local. Borrows `quantization`. Free the result whatever the status. */
nw_status nw_targets_create(const nw_quantization *quantization, nw_targets **targets);
void nw_targets_free(nw_targets *targets);

/* The scheme of the matrix with this name, or NULL if it is dense. */
const nw_quantized_scheme *nw_targets_find(const nw_targets *targets, const char *name);
