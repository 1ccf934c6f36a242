/* Writing a store: a manifest and shards that each exist whole or not at all. One thread uses a store at a
 * time. docs/format.md specifies the files. */
#pragma once

#include "base/claim.h"
#include "base/file.h"
#include "store/job_record.h"

typedef struct nw_store nw_store;
typedef struct nw_shard nw_shard;

typedef struct {
    const char *path;
    const char *input;          /* the model being read, which must not be the output */
    const char *input_name;     /* NULL, or the name on the hub that it was given by */
    const nw_source *source;    /* NULL, or that model, which must not change before a shard is committed */
    const char *dense;          /* NULL, or a second model being read */
    const char *checkpoint_dir; /* NULL to keep the checkpoint in the store */
    /* All that decides the result, as a flat object keyed by the names that users know. "model" is the
     * fingerprint of the input, and "origin" that of the dense model behind it. */
    const json_t *settings;
    int64_t blocks;
    const char *kernels; /* the tier, or NULL; going on under another is logged */
    nw_run_facts run;    /* for the record, which a run that finds the store complete leaves alone */
    bool overwrite;
    bool skips_zstd; /* so that the store's size is known beforehand */
} nw_store_request;

/* Creates the store, or takes up the one there and drops its damaged shards. Holds a claim on it until closed
 * or dead. NW_BAD_INPUT for other settings (named), a live claim, or a folder with someone else's files. */
nw_status nw_store_open(const nw_store_request *request, nw_store **store);
void nw_store_close(nw_store *store);

/* Shards are numbered by block. This one holds every other tensor, and the side files. */
enum { NW_SHARD_REST = -1 };

const char *nw_store_path(const nw_store *store);
bool nw_store_has_shard(const nw_store *store, int64_t number);
bool nw_store_complete(const nw_store *store);

/* Reads back a tensor of a finished shard, like nw_source_read. *tensor stays zeroed if there is none. */
nw_status nw_store_read(nw_store *store, int64_t number, const char *name, nw_tensor *tensor);

/* Where the job may keep its checkpoint, written with nw_durable. Overwriting and finishing remove it. */
const char *nw_store_checkpoint_path(const nw_store *store);

/* It lives as long as the store. Finishing or closing that ends the run. */
nw_job_record *nw_store_job_record(nw_store *store);

/* Small JSON files beside the manifest: the settings that a target chose, where the model came from, and its
 * scores on held-out windows. Overwriting removes them. */
typedef enum { NW_RECORD_ALLOCATION, NW_RECORD_PROVENANCE, NW_RECORD_HELD_OUT } nw_record;

/* By nw_record, ending with NULL. */
extern const char *const nw_record_names[];
/* Where they lie, for a store or a packed folder. */
const char *nw_records_folder(const nw_source *source);

nw_status nw_store_write_record(nw_store *store, nw_record which, const json_t *record);
/* Of the store at `path`, for the caller to free. *record is NULL if there is none, or it is damaged. */
nw_status nw_store_read_record(const char *path, nw_record which, json_t **record);
/* Of all its lasting files but the shards and the job's record, whose size depends on how it was run. */
nw_status nw_store_small_files_bytes(const char *path, int64_t *bytes);

/* Likewise the provenance of a store or a folder, as huggingface/provenance.h has it. A new store takes its
 * input's. */
nw_status nw_provenance_of(const char *model, const char *name, json_t **provenance);

/* Marks the store complete, once it has every shard. Harmless if it already is. */
nw_status nw_store_finish(nw_store *store);

nw_status nw_shard_create(nw_store *store, int64_t number, nw_shard **shard);
/* `notes` is NULL or an object, such as {"relative_error": 0.1}, that nw_store_describe gives back with the
 * tensor. A tensor with notes is a linear layer, and counts towards bits per weight unless it is
 * dense among compressed ones. */
nw_status nw_shard_put(nw_shard *shard, const char *name, const nw_tensor *tensor, const json_t *notes);
/* Copies an entry unchanged; a dense one in slices. A weight that is not finite is NW_BAD_INPUT. */
nw_status nw_shard_copy(nw_shard *shard, nw_source *source, const nw_entry *entry, const json_t *notes);
/* `config` is NULL, or the text that takes the place of the source's config.json. */
nw_status nw_shard_copy_side_files(nw_shard *shard, nw_source *source, const char *config);
/* Commits the shard and records it in the manifest if `status` is NW_OK, else discards it. Returns the first
 * failure. Harmless on NULL. */
nw_status nw_shard_close(nw_shard *shard, nw_status status);

/* Close upper bounds on what a store without zstd takes: for each shard, for a tensor without notes, and for
 * a side file. */
enum { NW_SHARD_OVERHEAD = 6 << 10 };
int64_t nw_store_entry_bytes(const nw_entry *entry);
int64_t nw_store_side_file_bytes(const char *name, int64_t size);

/* The most memory that reading or writing holds besides the tensors, for `threads` OpenMP threads. */
int64_t nw_store_buffer_bytes(int threads);

/* The result of `nowag info`, of a finished, unfinished or running store, or of a packed folder. The caller
 * owns it. */
nw_status nw_store_describe(const char *path, bool verify, json_t **description);
/* Adds to such a description the state of a job, from the news of its claim. `last_job` is the Slurm job of
 * its last run, or 0. */
nw_status nw_add_state(const nw_claim_news *news, bool is_finished, int64_t last_job, json_t *description);
/* As nw_store_describe, without the list of tensors and the state, for a store that is open. */
nw_status nw_store_summarize(const nw_source *source, json_t **summary);
