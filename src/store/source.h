/* Reading a model's files, whether a Hugging Face folder, a store or a GGUF. One thread uses a source at a
 * time. A folder's stacked experts appear one by one, and each quantized matrix as one tensor: see
 * huggingface/. */
#pragma once

#include <jansson.h>

#include "base/memory.h"
#include "base/paths.h"
#include "store/entry.h"

typedef struct nw_source nw_source;

/* Checks every header at the start. An unfinished store is refused. A shard's hash is checked before its
 * first use. */
nw_status nw_source_open(const char *path, nw_source **source);
void nw_source_close(nw_source *source);

typedef enum {
    NW_NEED_MODEL,
    NW_NEED_SIDE_FILES, /* alone */
    NW_NEED_STORE,      /* with whatever shards it has so far */
    NW_NEED_SERVED      /* a model as its runtime runs it, which can be scored and nothing else */
} nw_source_need;
nw_status nw_source_open_for(const char *path, nw_source_need need, nw_source **source);

/* A source of entries that the caller has found in `files`, with their packings and views in `pool`. It may
 * take the three over and zero them; the caller frees them whatever the status. `folder` has the side files,
 * or is "". */
nw_status nw_source_adopt(const char *path, const char *folder, nw_names *files, nw_entries *entries,
                          nw_pool *pool, nw_source **source);

/* Checks the hash of every shard now, rather than before its first use. A folder has none. */
nw_status nw_source_verify_shards(nw_source *source);

/* Skips those checks from now on, for files that another process checks first. */
void nw_source_trust_shards(nw_source *source);

/* Hashes that cost no read of any weight, by which two processes compare their views of a path. */
typedef struct {
    uint64_t tensors; /* their names and layouts, and whether they lie in a store */
    uint64_t files;   /* each one's inode, size and date, and where the tensors lie in them */
} nw_source_marks;

nw_status nw_source_get_marks(const nw_source *source, nw_source_marks *marks);

/* NW_FAILED if a file has changed since the source first saw it. Each read of a folder's weights asks too. */
nw_status nw_source_check_unchanged(const nw_source *source);

/* Calls `visit` with the manifest's record of each tensor of a store, and its block, which is the number of
 * blocks for any other tensor. */
typedef nw_status nw_record_visitor(void *context, int64_t block, const json_t *record);
nw_status nw_source_visit_records(const nw_source *source, nw_record_visitor *visit, void *context);

const char *nw_source_path(const nw_source *source);
/* NULL for a Hugging Face folder. Borrowed. The blocks' records lack their "tensors". */
const json_t *nw_source_manifest(const nw_source *source);

/* Entries are sorted by name, and live as long as the source. nw_source_find gives NULL for an unknown one.
 */
const nw_entries *nw_source_entries(const nw_source *source);
int64_t nw_source_count(const nw_source *source);
const nw_entry *nw_source_entry(const nw_source *source, int64_t index);
const nw_entry *nw_source_find(const nw_source *source, const char *name);

/* Allocates `tensor`, reads it and passes it through nw_tensor_check. */
nw_status nw_source_read(nw_source *source, const nw_entry *entry, nw_tensor *tensor);
/* The same for rows [first, first + count), which must be all of them unless nw_layout_has_even_rows. */
nw_status nw_source_read_rows(nw_source *source, const nw_entry *entry, int64_t first, int64_t count,
                              nw_tensor *tensor);
/* As nw_source_read, in place of a tensor that may be zeroed. For many of one layout in a row: where it can,
 * it keeps that tensor's memory, and reads over all OpenMP threads. */
nw_status nw_source_read_over(nw_source *source, const nw_entry *entry, nw_tensor *tensor);

/* The same for a quantized source's matrix, which stays packed. `layout` is that one, with any dtype. */
nw_status nw_source_read_packed(nw_source *source, const nw_entry *entry, const nw_layout *layout,
                                nw_tensor *tensor);

/* A hint that an entry will be read soon. A thread fetches a folder's entry meanwhile, from any of its files.
 */
void nw_source_expect(nw_source *source, const nw_entry *entry);

/* Some bytes of a plain entry, unchecked. */
nw_status nw_source_read_bytes(nw_source *source, const nw_entry *entry, int64_t offset, int64_t size,
                               void *bytes);
/* The same for whole elements, refusing a weight that is not finite. */
nw_status nw_source_read_checked(nw_source *source, const nw_entry *entry, int64_t offset, int64_t size,
                                 void *bytes);

/* The setting "command" of a store that holds a folder unchanged. */
#define NW_IMPORT_COMMAND "import"

/* Identifies the weights and the config. A folder and its import have the same one, wherever they lie. */
nw_status nw_source_fingerprint(nw_source *source, uint64_t *fingerprint);

/* A file such as config.json from the folder or store at `path`, which needs no weights. *bytes is
 * NUL-terminated and for free(); it is NULL, with NW_OK, if there is no such file. */
nw_status nw_read_side_file(const char *path, const char *name, char **bytes, int64_t *size);

/* The same for an open source. */
nw_status nw_source_read_side_file(nw_source *source, const char *name, char **bytes, int64_t *size);

/* The side files that travel with the model, sorted. */
nw_status nw_source_side_files(nw_source *source, nw_names *names);

/* Identifies their names and bytes. */
nw_status nw_source_side_fingerprint(nw_source *source, uint64_t *fingerprint);
