/* The store that a sweep makes. Calls are collective and agree on their status, unless marked local. */
#pragma once

#include "sweep/experts/spool.h"
#include "sweep/sweep.h"

/* A finished block on its way to its shard. Owns its tensors and notes. Start from {0}. */
typedef struct {
    nw_store *store;
    nw_block block;
    nw_spool spool; /* has the tensors that the block lacks */
    json_t *notes;  /* an array, by matrix */
} nw_parcel;

void nw_parcel_free(nw_parcel *parcel);

/* Local, on the coordinator. Adds "model" and "side-files" for `source` to a job's settings. */
nw_status nw_note_model(nw_source *source, json_t *settings);

/* Local, on the coordinator. Sets sweep->identity from the settings. */
nw_status nw_note_identity(nw_sweep *sweep, const json_t *settings);

/* Opens job->output under `settings`, and writes all of `model` that lies outside the blocks, with `config`
 * in place of its config.json unless that is NULL. All three are read on the coordinator. Without a `model`,
 * that shard is left for the caller to write. */
nw_status nw_output_open(nw_sweep *sweep, const json_t *settings, const nw_model *model, const char *config);

/* Has `block` written while the next one is worked on. `notes` is the coordinator's array, with an object for
 * each matrix. It takes over all three; `parcel` holds them, and must last until the sweep ends. */
nw_status nw_output_block(nw_sweep *sweep, nw_block *block, nw_spool *spool, json_t *notes,
                          nw_parcel *parcel);

/* Gives every rank a tensor of the current block's finished shard, if it has one. */
nw_status nw_output_read_back(nw_sweep *sweep, const nw_slot *slot, nw_tensor *tensor);

/* Marks the store complete, and describes it and the run on the coordinator. */
nw_status nw_output_finish(nw_sweep *sweep, json_t **result);

/* Adds the time, memory, ranks, threads and kernels of the run to the coordinator's result. */
void nw_describe_run(nw_sweep *sweep, json_t *result);
