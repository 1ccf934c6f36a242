/* A block's finished experts, which wait for its shard in a scratch file. All calls are local. */
#pragma once

#include "encoding/tensor.h"

/* Start from {0}. */
typedef struct {
    struct nw_spooled *slots;
    int descriptor;
    char *path;
    int64_t size;
} nw_spool;

/* Room for `bytes` of arrays, in `scratch` or $TMPDIR. Does nothing if it is open. */
nw_status nw_spool_open(nw_spool *spool, int slots, int64_t bytes, const char *scratch);
void nw_spool_close(nw_spool *spool);

nw_status nw_spool_put(nw_spool *spool, int slot, const nw_tensor *tensor);
/* Allocates `tensor`, or leaves it zeroed if the slot was never put. */
nw_status nw_spool_get(const nw_spool *spool, int slot, nw_tensor *tensor);
