/* Reading the header of a GGUF file, whose every count is checked against the file's size before it is used.
 * A fault of the file is NW_BAD_INPUT. All calls are local. */
#pragma once

#include <stdio.h>

#include "base/status.h"
#include "store/bounds.h"

typedef struct {
    FILE *stream;
    const char *path;
    const char *advice; /* ends each refusal */
    int64_t size, position;
} nw_gguf_reader;

/* The strings are borrowed. Closing is harmless after a failure. */
nw_status nw_gguf_reader_open(const char *path, const char *advice, nw_gguf_reader *file);
void nw_gguf_reader_close(nw_gguf_reader *file);

/* `fault` follows the file's name, as "is cut short". */
nw_status nw_gguf_reject(const nw_gguf_reader *file, const char *fault);
/* Refuses a file that has fewer than `count` elements left. */
nw_status nw_gguf_require(const nw_gguf_reader *file, uint64_t count, uint64_t element_bytes);

nw_status nw_gguf_seek(nw_gguf_reader *file, int64_t position);
nw_status nw_gguf_take(nw_gguf_reader *file, void *bytes, size_t size);
/* A little-endian unsigned number of `size` bytes. */
nw_status nw_gguf_take_number(nw_gguf_reader *file, size_t size, uint64_t *number);

typedef struct {
    char text[NW_MAX_NAME_BYTES + 1];
} nw_gguf_string;

/* Text after its length. What does not fit is skipped, and gives "". */
nw_status nw_gguf_take_string(nw_gguf_reader *file, size_t length_bytes, nw_gguf_string *string);

/* A key's value, which sets one of the two, or neither if it is an array. */
nw_status nw_gguf_take_value(nw_gguf_reader *file, uint64_t *number, nw_gguf_string *text);

enum { NW_GGUF_MAX_RANK = 4 };

/* What a header claims of a tensor. */
typedef struct {
    nw_gguf_string name;
    uint64_t type, offset;            /* the offset is from the start of the data */
    uint64_t sides[NW_GGUF_MAX_RANK]; /* a row's length first, and 1 past its rank */
    uint64_t elements;                /* UINT64_MAX if they overflow */
} nw_gguf_listing;

typedef struct {
    nw_status (*take_value)(void *context, nw_gguf_reader *file, const char *key); /* must pass the value */
    nw_status (*add_tensor)(void *context, const nw_gguf_reader *file, const nw_gguf_listing *tensor);
    void *context;
} nw_gguf_visitor;

/* All that follows the magic number. *data_start may be past the end of the file. */
nw_status nw_gguf_read_header(nw_gguf_reader *file, nw_gguf_visitor visitor, int64_t *data_start);
