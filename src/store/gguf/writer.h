/* Writing a GGUF file. Its header is gathered in memory; the caller then appends each tensor's data, in the
 * order of listing, and pads after each. */
#pragma once

#include "base/file.h"
#include "parse/unicode.h"
#include "store/gguf/gguf.h"

/* Start from {0}. After a failure, which `status` keeps, further additions do nothing. */
typedef struct {
    nw_buffer keys, tensors;
    int64_t key_count, tensor_count;
    int64_t data_bytes; /* with padding */
    nw_status status;
} nw_gguf_header;

void nw_gguf_header_free(nw_gguf_header *header);

void nw_gguf_put_text(nw_gguf_header *header, const char *key, nw_text text);
/* `type` is an integer's, or NW_GGUF_BOOL. */
void nw_gguf_put_integer(nw_gguf_header *header, const char *key, nw_gguf_value type, int64_t value);
void nw_gguf_put_float(nw_gguf_header *header, const char *key, float value);
/* values[count], of a `type` of fixed size. */
void nw_gguf_put_numbers(nw_gguf_header *header, const char *key, nw_gguf_value type, const void *values,
                         int64_t count);
/* An array of texts: exactly `count` calls of nw_gguf_add_text must follow. */
void nw_gguf_put_texts(nw_gguf_header *header, const char *key, int64_t count);
void nw_gguf_add_text(nw_gguf_header *header, nw_text text);
/* All the keys of another header. */
void nw_gguf_put_keys(nw_gguf_header *header, const nw_gguf_header *other);

typedef struct {
    int type; /* GGUF's number */
    int rank;
    int64_t sides[4]; /* [rank], a row's length first */
    int64_t bytes;
} nw_gguf_shape;

void nw_gguf_list_tensor(nw_gguf_header *header, const char *name, const nw_gguf_shape *shape);
/* What that adds to a file, but for the header's padding. */
int64_t nw_gguf_tensor_bytes(const char *name, const nw_gguf_shape *shape);

/* Of the whole file. */
int64_t nw_gguf_file_bytes(const nw_gguf_header *header);

/* Starts an empty file. Returns the header's failure, if it has one. */
nw_status nw_gguf_write_header(const nw_gguf_header *header, nw_durable *file);
nw_status nw_gguf_pad(nw_durable *file);

/* What precedes the first key. */
typedef struct {
    uint32_t magic, version;
    int64_t tensor_count, key_count;
} nw_gguf_preamble;
