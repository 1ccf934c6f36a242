/* The rows of a Parquet file as JSON records. It holds a page and a dictionary of each chosen column.
 * Messages name neither the file nor the row. */
#pragma once

#include <jansson.h>

#include "parse/unicode.h"
#include "text/text_memory.h"

typedef struct nw_parquet nw_parquet;

/* Whether a file that starts with these bytes is Parquet, encrypted or not. Text never passes. */
bool nw_is_parquet(nw_text head);

/* *opened stays NULL, with NW_OK, unless `path` is a regular file of Parquet. It is to be closed even after
 * a failure. `path` is borrowed. */
nw_status nw_parquet_open(const char *path, nw_parquet **opened);
void nw_parquet_close(nw_parquet *file);

/* An object with a null for each column. Borrowed. */
const json_t *nw_parquet_columns(const nw_parquet *file);

/* Chooses, once and before the first row, the columns to read and the fields of the structs within them. Both
 * lists end with NULL, and match as nw_loosely_equal does. */
nw_status nw_parquet_choose(nw_parquet *file, const char *const *columns, const char *const *fields);

/* The next row, for json_decref, or NULL at the end. Every number is a real, and a value of a type that is
 * neither text nor a number is `true`. A row is held to `most_bytes` of text and `most_values`, and
 * counted with its pages in `memory`, which may be NULL. */
nw_status nw_parquet_row(nw_parquet *file, nw_text_memory *memory, int64_t most_bytes, int64_t most_values,
                         json_t **row);

/* The share of the file's bytes that the rows so far stand for. */
int64_t nw_parquet_position(const nw_parquet *file);
