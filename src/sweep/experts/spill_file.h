/* A block's finished experts, which wait for its shard in a scratch file. All calls are local. */
#pragma once

#include "encoding/tensor.h"

/* Every rank waits while the coordinator writes, and a local file system takes one write to a file at a time.
 * So it is really several files, one for each of that many threads. */
enum { NW_MAX_STRIPES = 8 };

/* Start from {0}. */
typedef struct {
    struct nw_spilled *slots;
    int stripes, descriptors[NW_MAX_STRIPES];
    char *paths[NW_MAX_STRIPES];
    int64_t size; /* of each stripe */
} nw_spill_file;

/* Room for `bytes` of arrays, in `scratch` or $TMPDIR. Does nothing if it is open. */
nw_status nw_spill_file_open(nw_spill_file *spill_file, int slots, int64_t bytes, const char *scratch);
void nw_spill_file_close(nw_spill_file *spill_file);

nw_status nw_spill_file_put(nw_spill_file *spill_file, int slot, const nw_tensor *tensor);
/* Allocates `tensor`, or leaves it zeroed if the slot was never put. */
nw_status nw_spill_file_get(const nw_spill_file *spill_file, int slot, nw_tensor *tensor);
