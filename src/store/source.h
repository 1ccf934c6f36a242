/* Reading a model's files, whether a Hugging Face folder or a store. One thread uses a source at a time. */
#pragma once

#include <jansson.h>

#include "base/tensor.h"

typedef struct nw_source nw_source;

/* What a source says of one tensor. It lives as long as the source. */
typedef struct {
    const char *name;
    nw_layout layout;
    /* False for a tensor that is no f32, f16 or bf16 vector or matrix, such as a mask buffer. It can only
     * be copied. */
    bool is_weight;
} nw_entry;

/* Checks every header at the start. An unfinished store is refused. A shard's hash is checked before its
 * first use. */
nw_status nw_source_open(const char *path, nw_source **source);
void nw_source_close(nw_source *source);

const char *nw_source_path(const nw_source *source);
/* NULL for a Hugging Face folder. Borrowed. */
const json_t *nw_source_manifest(const nw_source *source);

/* Entries are sorted by name. nw_source_find gives NULL for an unknown one. */
int64_t nw_source_count(const nw_source *source);
const nw_entry *nw_source_entry(const nw_source *source, int64_t index);
const nw_entry *nw_source_find(const nw_source *source, const char *name);

/* Allocates `tensor`, reads it and passes it through nw_tensor_check. */
nw_status nw_source_read(nw_source *source, const nw_entry *entry, nw_tensor *tensor);
/* The same for some rows of a dense entry. */
nw_status nw_source_read_rows(nw_source *source, const nw_entry *entry, int64_t first, int64_t count,
                              nw_tensor *tensor);

/* Identifies the weights and the config. A folder and its import have the same one, wherever they lie. */
nw_status nw_source_fingerprint(nw_source *source, uint64_t *fingerprint);

/* A file such as config.json from the folder or store at `path`, which needs no weights. *bytes is
 * NUL-terminated and for free(); it is NULL, with NW_OK, if there is no such file. */
nw_status nw_read_side_file(const char *path, const char *name, char **bytes, int64_t *size);
