/* The rows of CSV and its kin, as spreadsheets and pandas write them. */
#pragma once

#include <jansson.h>

#include "parse/unicode.h"

/* Sets *fields, for json_decref, to the strings of the row that starts `text`, and *size to its length with
 * its line's end. *fields is NULL if the row may go on past `text`. With `is_all` that cannot be, and an open
 * quote is NW_BAD_INPUT. */
nw_status nw_table_row(nw_text text, bool is_all, char delimiter, json_t **fields, int64_t *size);

typedef struct {
    char delimiter;
    int64_t columns, column; /* how many there are, and the one that is read */
    int64_t header_bytes;
} nw_table;

/* Whether `text` starts with a header that has a column of that name. */
bool nw_table_find(nw_text text, const char *name, nw_table *table);
