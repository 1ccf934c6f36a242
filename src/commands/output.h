/* The store that a sweep makes. Calls are collective and agree on their status, unless marked local. */
#pragma once

#include "commands/job.h"
#include "store/store.h"
#include "sweep/experts/spill_file.h"
#include "sweep/sweep.h"

/* Start from {0}. Only the coordinator's holds anything. */
typedef struct {
    nw_store *store;
    const nw_source *input; /* NULL, or the store that is trained, where the sweep is over its dense model */
    /* A finished block on its way to its shard. */
    struct {
        nw_block block;
        nw_spill_file spill_file; /* has the tensors that the block lacks */
        json_t *notes;            /* an array, by matrix */
    } pending;
} nw_output;

/* Local. Comes after the sweep is closed, since the sweep's background thread writes the shards. */
void nw_output_close(nw_output *output);

/* Local, on the coordinator. Adds "model" and "side-files" for `source` to a job's settings. */
nw_status nw_note_model(nw_source *source, json_t *settings);

/* Local, on the coordinator. Keeps the settings of an input store beside a job's, so that the output still
 * says how it was made. One that has the name of one of the job's becomes "compress.NAME", or after an
 * earlier training "finetune-1.NAME", "distill-1.NAME" and so on. */
nw_status nw_inherit_settings(const nw_source *input, json_t *settings);

/* Local, on the coordinator. Sets sweep->identity from the settings. */
nw_status nw_note_identity(nw_sweep *sweep, const json_t *settings);

/* Opens job->output under `settings`, and writes all of `model` that lies outside the blocks, with `config`
 * in place of its config.json unless that is NULL. All three are read on the coordinator. Without a `model`,
 * that shard is left for the caller to write. */
nw_status nw_output_open(nw_sweep *sweep, const nw_job *job, const json_t *settings, const nw_model *model,
                         const char *config, nw_output *output);

/* Has `block` written while the next one is worked on. `notes` is the coordinator's array, with an object for
 * each matrix. It takes over all three. */
nw_status nw_output_block(nw_sweep *sweep, nw_output *output, nw_block *block, nw_spill_file *spill_file,
                          json_t *notes);

/* Gives every rank a tensor of the current block's finished shard, if it has one. */
nw_status nw_output_read_back(nw_sweep *sweep, const nw_output *output, const nw_slot *slot,
                              nw_tensor *tensor);

/* Marks the store complete, and describes it and the run on the coordinator. */
nw_status nw_output_finish(nw_sweep *sweep, const nw_output *output, json_t **result);

/* Adds the time, memory, ranks, threads and kernels of the run to the coordinator's result. */
void nw_describe_run(nw_sweep *sweep, json_t *result);
/* The same without the time. */
void nw_describe_ranks(nw_cluster *cluster, json_t *result);
