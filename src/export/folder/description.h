/* What a packed folder says of its matrices, and of the store that they come from. */
#pragma once

#include "model/model.h"

/* The value of the config's "quantization_config", for the caller to free. Refuses a model without packed
 * matrices. */
nw_status nw_describe_packed_folder(const nw_model *model, json_t **quantization);

/* Adds the names of the notes and the records that the source has. */
nw_status nw_list_record_files(const nw_source *source, nw_names *names);
/* One of those. *bytes is for free(). */
nw_status nw_make_record_file(const nw_source *source, const char *name, char **bytes, int64_t *size);
