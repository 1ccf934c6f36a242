/* What a model's files say of one tensor, and how a manifest records it. */
#pragma once

#include <jansson.h>

#include "encoding/encoding.h"
#include "store/bounds.h"

/* An element type of safetensors. */
typedef struct {
    const char *name; /* as "BF16" */
    int bits;
} nw_element;

const nw_element *nw_element_of(nw_dtype dtype);

/* Room for a name that is made from another. */
typedef struct {
    char text[NW_MAX_NAME_BYTES + 64];
} nw_entry_name;

typedef struct nw_packing nw_packing;
typedef struct nw_tensor_view nw_tensor_view;

typedef struct {
    const char *name;
    nw_layout layout;
    /* False for a tensor that is no f32, f16 or bf16 vector or matrix, such as a mask buffer. It can only
     * be copied. */
    bool is_weight;
    const nw_element *element;
    int rank;
    int64_t shape[NW_MAX_RANK]; /* a weight's is that of its layout */
    int64_t elements;
    int64_t file, offset; /* where its source finds it */
    int64_t strides[2]; /* in elements, from a row and from a column to the next; zeros if it lies in order */
    /* NULL unless it lies quantized in a folder (huggingface/quantized.h). The fields above then describe the
     * matrix as a store keeps it. */
    const nw_packing *packing;
    const nw_tensor_view
        *view; /* NULL unless it has to be rearranged (view.h). It is then never read as bytes */
} nw_entry;

/* Whether it rests as one array of its elements, which can be read as bytes: it is dense, or no weight. */
static inline bool nw_entry_is_plain(const nw_entry *entry)
{
    return entry->layout.encoding == NW_DENSE;
}

/* Whether it is read in an encoding that another tool gave it. */
static inline bool nw_entry_is_quantized(const nw_entry *entry)
{
    return nw_is_quantized_source(&entry->layout) || (entry->packing && !nw_entry_is_plain(entry));
}

/* Of all its elements, unpacked. */
int64_t nw_entry_bytes(const nw_entry *entry);
/* As it rests in a shard, before zstd. */
int64_t nw_entry_stored_bytes(const nw_entry *entry);

/* In these, the entry borrows its name. A failure is NW_BAD_INPUT, with a message that starts with
 * `file_name`.
 */
nw_entry nw_entry_from_layout(const char *name, const nw_layout *layout);
/* From the "dtype" and "shape" of an object, as in a safetensors header. */
nw_status nw_entry_from_header(const char *name, const json_t *header, const char *file_name,
                               nw_entry *entry);
nw_status nw_entry_from_record(const json_t *record, const char *file_name, nw_entry *entry);

/* New values, or NULL when out of memory. `notes` may be NULL. */
json_t *nw_entry_record(const nw_entry *entry, const json_t *notes);
json_t *nw_entry_shape(const nw_entry *entry);

/* Start from {0}. Owns the names. */
typedef struct {
    nw_entry *items;
    int64_t count;
} nw_entries;

nw_status nw_entries_add(nw_entries *entries, const nw_entry *entry, const char *file_name);
/* Sorts by name, and refuses a name that occurs twice. */
nw_status nw_entries_sort(nw_entries *entries, const char *file_name);
/* In a sorted list; NULL if there is none. */
const nw_entry *nw_entries_find(const nw_entries *entries, const char *name);
void nw_entries_free(nw_entries *entries);
