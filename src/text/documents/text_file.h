/* A file of plain text, JSON records or Parquet, read piece by piece. Its format is told from its content. */
#pragma once

#include <jansson.h>

#include "parse/charset.h"
#include "text/documents/byte_stream.h"
#include "text/documents/table.h"
#include "text/parquet/parquet.h"

typedef enum { NW_PLAIN_TEXT, NW_JSON_LINES, NW_JSON_ARRAY, NW_PARQUET, NW_TABLE } nw_text_format;

typedef struct {
    const char *path;
    nw_text_format format;
    int64_t line;           /* where the last record or line started; in Parquet, its row from 1 */
    int64_t blank_lines;    /* between the records of JSON Lines */
    int64_t halves;         /* of surrogate pairs, which became U+FFFD */
    nw_text_memory *memory; /* NULL, unless the caller sets it after opening */
    nw_parquet *parquet;    /* its columns are to be chosen before the first record */

    nw_table table;
    nw_byte_stream *stream;
    nw_decoder decoder;
    nw_buffer raw, text;
    int64_t used, used_lines; /* of `text`, and of the file */
    int64_t records;
    bool is_drained;
} nw_text_file;

/* Refuses archives and other formats that we do not read. The strings are borrowed, and `encoding` is as for
 * nw_decode_bytes. Closing is harmless on a zeroed struct, and is due after a failure. */
nw_status nw_text_file_open(nw_text_file *file, const char *path, const char *encoding);
void nw_text_file_close(nw_text_file *file);

/* For plain text that has just been opened. If it starts with the header of a table that has such a column,
 * it becomes an NW_TABLE, whose records are that column's strings. */
void nw_text_file_try_table(nw_text_file *file, const char *column);

/* The next piece of the text, in whole characters, valid until the next call. Empty at the end. */
nw_status nw_text_file_read(nw_text_file *file, nw_text *piece);
/* The next line that is not blank, without its end, valid until the next call. Empty at the end. */
nw_status nw_text_file_line(nw_text_file *file, nw_text *line);
/* The next record, for json_decref, with every number a real. NULL at the end. */
nw_status nw_text_file_record(nw_text_file *file, json_t **record);

/* Bytes of the file itself that have been used. */
int64_t nw_text_file_position(const nw_text_file *file);

/* "line" or "row". */
const char *nw_text_unit(nw_text_format format);
/* Unless `status` is NW_OK, puts the path and `line`, if there is one yet, before the message. */
nw_status nw_text_file_blame(const nw_text_file *file, nw_status status);
