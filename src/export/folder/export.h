/* Writing a folder of safetensors, for the formats that are one. All calls are local. */
#pragma once

#include "export/folder/packed.h"
#include "export/format.h"

/* What a format keeps packed. Zeroed, it is a dense folder. */
typedef struct {
    nw_modules modules; /* in another runtime's form */
    bool keeps_all;     /* every matrix as the store has it, and no code */
    json_t *config;     /* NULL, or keys to add to config.json */
} nw_folder_packing;

/* As a format's `write`, after `status` from making the packing, which it frees in any case. */
nw_status nw_write_folder(nw_status status, nw_folder_packing *packing, const nw_export_request *request,
                          const nw_model *model, const char *card, json_t **result);

/* Of the model's own tensors, which is nearly all of a folder, if the layouts that `packs` takes stay packed.
 */
int64_t nw_folder_bytes(const nw_export_subject *subject, bool (*packs)(const nw_layout *layout));
