/* The arrays of packed matrices, as a packed folder has them (store/packed_folder.h). */
#pragma once

#include "base/file.h"
#include "store/source.h"

/* The rows that were read last, since a matrix's arrays of one type follow one another. Start from {0}, and
 * free `rows` at the end. */
typedef struct {
    const nw_entry *matrix;
    int64_t first;
    nw_tensor rows;
} nw_held_rows;

/* Appends array `part` of `matrix` to `file`. It holds a slice of the matrix, or all of a sparse one. */
nw_status nw_export_array(nw_source *source, const nw_entry *matrix, int part, nw_held_rows *held,
                          nw_durable *file);
