/* An encoding is one row: all that the store, the kernels, the report and fine-tuning know of it. Each row is
 * defined in a file of its own, and listed in encoding.c. Every call is local. */
#pragma once

#include "base/log.h"
#include "encoding/tensor.h"

/* The element type of an array that holds no floats. */
enum { NW_BYTES = NW_DTYPES };

/* How an array divides among the tensor's rows. */
typedef enum {
    NW_ALL_ROWS,    /* it does not: every row needs all of it */
    NW_EVEN_ROWS,   /* each row has an equal, consecutive part */
    NW_RAGGED_ROWS, /* row i has the elements from row_starts[i] to row_starts[i + 1] */
} nw_row_split;

/* One array of a tensor. */
typedef struct {
    const char *name;      /* in a shard; NULL if `check` derives it, so that it is never stored */
    const char *label;     /* its line in a table of sizes, in the plural; arrays may share one */
    size_t field;          /* offsetof its pointer in nw_tensor */
    int type;              /* at rest: an nw_dtype, or NW_BYTES */
    int64_t rows, columns; /* [rows, columns], or [rows] if `columns` is 0 */
    nw_row_split split;
    bool widened;  /* f32 in memory, whatever its type at rest */
    bool gathered; /* a method fills only its own rank's rows; other arrays it leaves whole on every rank */
    bool trained;  /* fine-tuning may change it; it is `widened`, or of the layout's dtype */
} nw_tensor_array;

/* A field of nw_layout that the manifest records. */
typedef struct {
    const char *name;
    size_t field, size; /* of an int32_t or int64_t: use NW_LAYOUT_FIELD */
    int64_t least, most;
    const char *const *words; /* if not NULL, value v is recorded as the string words[v] */
} nw_layout_key;

#define NW_LAYOUT_FIELD(member) offsetof(nw_layout, member), sizeof(((nw_layout *)0)->member)

enum { NW_MAX_LAYOUT_KEYS = 4 };

typedef struct {
    const char *name;   /* in the manifest */
    int format_version; /* the first version of the store that has it, or 0 if none does */
    bool is_source;     /* see nw_is_quantized_source */
    nw_layout_key keys[NW_MAX_LAYOUT_KEYS]; /* up to the first without a name */

    /* Whether a layout from a file makes sense, given that each key is within its own bounds. */
    bool (*is_possible)(const nw_layout *layout);

    /* Lists the arrays in the order in which a shard holds them. Returns how many there are. */
    int (*arrays)(const nw_layout *layout, nw_tensor_array arrays[NW_TENSOR_PARTS]);

    /* For arrays from a file: fills in those that are never stored, and returns NULL or the fault, as a
     * clause. Arrays of floats are checked for finite values elsewhere. May be NULL. */
    const char *(*check)(nw_tensor *tensor);

    /* Any columns [first, first + count) of one row, as f32, into out[count]. It defines the weights: a fast
     * kernel must give the same bits, and where a tier has none, this runs in its place. */
    void (*widen)(const nw_tensor *tensor, int64_t row, int64_t first, int64_t count, float *out);

    /* For people, such as "2:4". */
    nw_short_text (*describe)(const nw_layout *layout);

    /* The chain rule through `widen`: given dL/dW for one row in gradient[columns], adds dL/dv for each
     * trained value v to `sums`, which holds the trained arrays one after another. The tensor's trained
     * arrays are f32. NULL if the encoding cannot be fine-tuned. */
    void (*add_gradient)(const nw_tensor *tensor, int64_t row, const float *gradient, float *sums);
} nw_encoding_row;

extern const nw_encoding_row *const nw_encodings[NW_ENCODINGS];

static inline const nw_encoding_row *nw_encoding_of(const nw_layout *layout)
{
    return nw_encodings[layout->encoding];
}

/* False if no encoding that a store can hold has that name. */
bool nw_encoding_find(const char *name, nw_encoding *encoding);

static inline int nw_layout_arrays(const nw_layout *layout, nw_tensor_array arrays[NW_TENSOR_PARTS])
{
    return nw_encoding_of(layout)->arrays(layout, arrays);
}

/* Whether a range of rows can be found in every stored array without reading the rows before it. */
bool nw_layout_has_even_rows(const nw_layout *layout);

int nw_layout_key_count(const nw_layout *layout);
int64_t nw_layout_get(const nw_layout *layout, const nw_layout_key *key);
void nw_layout_set(nw_layout *layout, const nw_layout_key *key, int64_t value);

int64_t nw_array_elements(const nw_tensor_array *array);
/* An nw_dtype, or NW_BYTES. */
int nw_array_memory_type(const nw_tensor_array *array);
int64_t nw_array_memory_bytes(const nw_tensor_array *array);
/* Before zstd; 0 for an array that is never stored. */
int64_t nw_array_stored_bytes(const nw_tensor_array *array);

/* Borrowed from the tensor. */
void *nw_array_data(const nw_tensor *tensor, const nw_tensor_array *array);

/* The byte in memory at which a row starts, for an array that divides among rows. `row` may be one past the
 * last. */
int64_t nw_array_row_offset(const nw_tensor *tensor, const nw_tensor_array *array, int64_t row);
