/* The tensors that a Hugging Face folder holds stacked or fused in one. `model_type` is the config's. */
#pragma once

#include "base/file.h"
#include "store/source.h"

/* Adds how `entry` appears in a dense export: as itself, as the whole stack that it opens, or not at all if
 * it lies further on in one. `dtype` is an nw_dtype, or -1 for the entry's own. */
nw_status nw_exported_entries_add(nw_entries *entries, const nw_source *source, const char *model_type,
                                  const nw_entry *entry, int dtype);

/* The source's tensor at `position` of a stack, or NULL past the last. */
const nw_entry *nw_stacked_entry(const nw_source *source, const char *model_type, const char *stack,
                                 int64_t position);

/* Appends its data to `file`, an expert at a time. */
nw_status nw_export_stack(nw_source *source, const char *model_type, const nw_entry *stack, nw_durable *file);
