/* A model as a GGUF for llama.cpp. All calls are local. */
#pragma once

#include "export/request.h"
#include "model/model.h"

#define NW_GGUF_ENDING ".gguf"

/* Whether a path has that ending, in any letter case. */
bool nw_is_gguf_name(const char *path);

/* `nowag export` to such a path. As the commands of commands.h. */
nw_status nw_export_gguf(const nw_export_request *request, json_t **result);

/* Refuses what an export would, and warns of what it would. Of a model without a source it checks the config
 * alone. */
nw_status nw_gguf_check(const nw_model *model);

/* The size of the file, without --split or --dtype, if the matrices had `block_layouts`
 * ([blocks][matrix_count]) and the other tensors `outer`. Either may be NULL, for the model's own. A tied
 * head has the embedding's layout. It is exact but for a model without a source, whose tokenizer is
 * estimated. Refuses as nw_gguf_check does, and prints nothing. */
nw_status nw_gguf_size(const nw_model *model, const nw_layout *const *block_layouts,
                       const nw_layout outer[NW_OUTERS], int64_t *bytes);
