/* The files that a GGUF export is written to: one, or llama.cpp's numbered parts. Each starts with a mark
 * that says which export it belongs to and how long it is, so we can tell our files from the user's, and from
 * what llama.cpp's tools make of ours, which keeps the keys. */
#pragma once

#include "base/claim.h"
#include "base/paths.h"
#include "store/gguf/writer.h"

#define NW_GGUF_ENDING ".gguf"

typedef struct {
    const char *path; /* as the user gave it; borrowed */
    int64_t parts;
    uint64_t identity; /* stands for all the bytes */
    nw_claim *claim;
    nw_path claimed; /* a folder that exists for the claim alone */
} nw_gguf_output;

/* `part` counts from 0. */
nw_path nw_gguf_part_path(const nw_gguf_output *output, int64_t part);

/* A part's first keys. Their size does not depend on the values. */
void nw_gguf_put_mark(nw_gguf_header *header, uint64_t identity, int64_t file_bytes);

/* Given the first three fields, claims the output. NW_BAD_INPUT for a file that we did not write, or for
 * another export without `overwrite`. Afterwards, unless `overwrite`, a part that exists is whole and right.
 * Close the output whatever the status. */
nw_status nw_gguf_output_open(nw_gguf_output *output, bool overwrite);
void nw_gguf_output_close(nw_gguf_output *output);
