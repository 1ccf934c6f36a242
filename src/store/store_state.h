/* An open store, as store.c, records.c and shard/writer.c share it. */
#pragma once

#include "base/claim.h"
#include "store/manifest.h"
#include "store/store.h"

#define NW_SETTINGS_NAME "settings.hash"
#define NW_CHECKPOINT_NAME "nowag.checkpoint"

struct nw_store {
    nw_path folder, checkpoint;
    char kernels[32]; /* or "" */
    bool skips_zstd;
    const nw_source *source;
    nw_claim *claim;
    nw_job_record job_record;
    nw_manifest manifest;
    json_t *read_tensors; /* NULL, or by name those of the shard that was read back last */
    int64_t read_slot;
};

/* Where shard `number` is in manifest.shards. */
static inline int64_t nw_store_slot(const nw_store *store, int64_t number)
{
    return number == NW_SHARD_REST ? store->manifest.blocks : number;
}
