/* The tensors of a compressed-tensors checkpoint in its `pack-quantized` format: an integer matrix M.weight
 * becomes M.weight_shape, M.weight_packed and M.weight_scale. */
#pragma once

#include "base/file.h"
#include "store/source.h"

/* Adds those three entries for `matrix`. `dtype` is the nw_dtype of the scales, or -1
 * for the matrix's own. */
nw_status nw_packed_entries_add(nw_entries *entries, const nw_entry *matrix, int dtype,
                                const char *file_name);

/* Appends the data of `part`, one of those entries, to `file`, in slices. */
nw_status nw_export_packed_part(nw_source *source, const char *model_type, const nw_entry *part,
                                nw_durable *file);
