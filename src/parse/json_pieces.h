/* Parsing a large array or object a piece at a time, since a parsed value takes many times the room of its
 * text. All of it must have passed json_scan.h's limits. */
#pragma once

#include <jansson.h>

#include "parse/unicode.h"

/* The text of the array or object that is the last member named `key` of the object in `text`. Empty if there
 * is none, if its name is spelt with escapes, or if the text is malformed. */
nw_text nw_json_find_container(nw_text text, const char *key);

/* Start with `rest` as the text of such a container, and zeros. */
typedef struct {
    nw_text rest;
    char opening;
    bool is_malformed;
    nw_buffer buffer; /* free its bytes with free() */
} nw_json_pieces;

/* The next few elements, as a container of the same kind that the caller owns. *piece is NULL after the last,
 * and after a fault in the JSON, which sets `is_malformed`. */
nw_status nw_json_next_piece(nw_json_pieces *pieces, size_t flags, json_t **piece);
