/* The experts that a Hugging Face folder holds stacked in one 3-D tensor. */
#pragma once

#include "base/file.h"
#include "store/source.h"

/* Adds how `entry` appears in a dense export: as itself, as the whole stack that it opens, or not at all if
 * it lies further on in one. `dtype` is an nw_dtype, or -1 for the entry's own. */
nw_status nw_exported_entries_add(nw_entries *entries, const nw_source *source, const nw_entry *entry,
                                  int dtype);

/* Whether `exported`, which the source lacks, is such a stack. */
bool nw_is_exported_stack(const nw_entry *exported);

/* Appends its data to `file`, a matrix at a time. */
nw_status nw_export_stack(nw_source *source, const nw_entry *stack, nw_durable *file);
