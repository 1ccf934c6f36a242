/* The header of a safetensors file. */
#pragma once

#include "store/entry.h"

/* Reads the header and checks that its tensors cover the file exactly. Entries come in the order of their
 * offsets, which count from the start of the file. `metadata` may be NULL; *metadata is the caller's, and is
 * NULL if there is none. */
nw_status nw_safetensors_read_header(const char *path, nw_entries *entries, json_t **metadata);

/* All that precedes the data of entries[count], written in that order. *bytes is for free(). */
nw_status nw_safetensors_make_header(const nw_entry *entries, int64_t count, const json_t *metadata,
                                     char **bytes, int64_t *size);

/* Whether git left a note of where the file is in place of the file. */
nw_status nw_detect_lfs_pointer(const char *path, bool *is_pointer);
/* NW_BAD_INPUT, with the remedy, if so. */
nw_status nw_refuse_lfs_pointer(const char *path);
