/* A packed folder: a Hugging Face folder whose compressed matrices lie in it as the arrays of their
 * encodings. A source shows it as the store that it was exported from. docs/format.md specifies it. All calls
 * are local.
 */
#pragma once

#include "store/huggingface/packing.h"
#include "store/source.h"

#define NW_PACKED_METHOD "nowag"
#define NW_NOTES_NAME "nowag_notes.json"

enum { NW_PACKED_FOLDER_VERSION = 1 };

/* Start from {0}. */
typedef struct {
    nw_path path;
    json_t *quantization; /* the config's; NULL for any other kind of model */
    json_t *manifest;     /* "format_version", "complete", "blocks" and "settings", as a store has them */
    nw_entries arrays;    /* every tensor of its files, sorted */
} nw_packed_folder;

/* Reads the config in `path`, and leaves `folder` zeroed unless that is a packed folder's. Refuses a later
 * version. Close it whatever the status. */
nw_status nw_packed_folder_open(const char *path, nw_packed_folder *folder);
void nw_packed_folder_close(nw_packed_folder *folder);

/* Of any path that may name a model. */
nw_status nw_detect_packed_folder(const char *path, bool *is_packed);

/* NULL unless the source is one. */
const nw_packed_folder *nw_source_packed_folder(const nw_source *source);

/* Checks `entries`, the sorted tensors of its files, against the config. Each matrix then takes the place of
 * its arrays. */
nw_status nw_packed_folder_attach(nw_packed_folder *folder, nw_entries *entries);

/* The entries of a packed matrix's arrays, which are plain. Returns how many there are. */
int nw_packed_folder_arrays(const nw_packed_folder *folder, const nw_entry *matrix,
                            const nw_entry *arrays[NW_TENSOR_PARTS]);

/* As nw_shard_read_rows. */
nw_status nw_packed_folder_read_rows(const nw_packed_folder *folder, nw_file_reader reader,
                                     const nw_entry *matrix, int64_t first, int64_t count, nw_tensor *tensor);

/* The notes of its tensors, by name, for the caller to free. Every packed matrix has some, also where
 * NW_NOTES_NAME is gone. *notes is NULL for a source of another kind. */
nw_status nw_packed_folder_read_notes(const nw_source *source, json_t **notes);

/* As nw_source_visit_records. */
nw_status nw_packed_folder_visit_records(const nw_source *source, nw_record_visitor *visit, void *context);

/* Of its weights, side files and records. */
nw_status nw_packed_folder_bytes(const nw_packed_folder *folder, int64_t *bytes);

/* Whether a file of this name is the notes, or one of a store's records. */
bool nw_is_record_file(const char *name);

/* For exports. */

/* Adds the entries that the arrays of a packed matrix have in a folder. */
nw_status nw_array_entries_add(nw_entries *entries, const nw_entry *matrix, const char *file_name);
/* The packed matrix of `source` to which the array of that name belongs, or NULL. *part is its place in
 * nw_layout_arrays. */
const nw_entry *nw_matrix_of_array(const nw_source *source, const char *name, int *part);
