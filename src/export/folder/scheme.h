/* Which matrices a compressed-tensors checkpoint packs, and how its config.json says so. */
#pragma once

#include "export/format.h"

typedef struct {
    bool *is_packed;      /* [entries of the source] */
    json_t *quantization; /* the value of "quantization_config" */
} nw_scheme;

/* The format's check: it also logs what will be widened, and tells what vLLM makes of the checkpoint. */
nw_status nw_scheme_check(const nw_export_subject *subject);

/* For a model that has passed it. Freeing a zeroed scheme is harmless, and a failure leaves one. */
nw_status nw_scheme_make(const nw_model *model, nw_scheme *scheme);
void nw_scheme_free(nw_scheme *scheme);
