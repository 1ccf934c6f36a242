/* One tensor of an export: unpacked, turned as its source had it, and in the type asked for. */
#pragma once

#include "base/file.h"
#include "store/source.h"

/* How `entry` appears in an export. `dtype` is an nw_dtype, or -1 for the entry's own. */
nw_entry nw_exported_entry(const nw_entry *entry, int dtype);

/* Rounds wide[rows, columns of `exported`] to its type, into `narrow`. NW_BAD_INPUT for a value too large. */
nw_status nw_export_narrow(const nw_source *source, const nw_entry *exported, const float *wide, int64_t rows,
                           uint8_t *narrow);

/* Appends the data of `exported` to `file`, in slices. It holds a packed tensor whole, but never unpacked. */
nw_status nw_export_tensor(nw_source *source, const nw_entry *exported, nw_durable *file);
