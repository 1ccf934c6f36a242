/* A model's GGUF, in one file or in parts: where its tensors lie, under llama.cpp's names. All calls are
 * local.
 */
#pragma once

#include "base/paths.h"
#include "store/gguf/reader.h"

typedef struct {
    char name[64];
    int64_t sides[NW_GGUF_MAX_RANK]; /* a row's length first, and 1 past its rank */
    nw_layout row;                   /* of one row; it has no columns if we cannot read the type */
    uint32_t type;                   /* GGUF's number */
    int64_t file, offset, bytes;
} nw_gguf_stored;

typedef struct {
    nw_names paths;
    nw_gguf_stored *tensors; /* sorted by name */
    int64_t count, capacity;
    nw_gguf_string architecture;
    int64_t blocks; /* without those that predict further tokens */
} nw_gguf_files;

/* By its name or its first bytes. */
nw_status nw_is_gguf(const char *path, bool *is_gguf);

/* Reads the headers of all parts, given any. Refuses a missing part, and a tensor that is impossible,
 * overlaps another or ends past its file. Free the result whatever the status. */
nw_status nw_gguf_files_read(const char *path, nw_gguf_files *files);
void nw_gguf_files_free(nw_gguf_files *files);

/* NULL if there is none. */
const nw_gguf_stored *nw_gguf_files_find(const nw_gguf_files *files, const char *name);

/* Of a row of that layout. */
int64_t nw_gguf_stored_row_bytes(const nw_layout *row);
