/* Which matrices a compressed-tensors checkpoint packs, and how its config.json says so. */
#pragma once

#include "model/model.h"

typedef struct {
    bool *is_packed;      /* [entries of the source] */
    json_t *quantization; /* the value of "quantization_config" */
} nw_scheme;

/* NW_BAD_INPUT, with the remedy, for a model that the format cannot hold. Logs what will be widened, and
 * warns of what vLLM may not run. Free the scheme whatever the status; freeing a zeroed one is harmless. */
nw_status nw_scheme_make(const nw_model *model, nw_scheme *scheme);
void nw_scheme_free(nw_scheme *scheme);
