/* JSON from files that we do not trust. */
#pragma once

#include "parse/fields.h"

/* Parses an object, as python_json.h does. Nesting and the number of values are checked before anything is
 * built, since a parsed value takes a hundred times the room of its text. `file_name` is for messages. */
nw_status nw_json_parse_object(const char *text, int64_t size, int64_t most_values, const char *file_name,
                               json_t **object);

/* That refuses a key that occurs twice. In a model's files the last wins, as in Python, since people append
 * settings to them by hand. */
nw_status nw_json_parse_model_file(const char *text, int64_t size, int64_t most_values, const char *file_name,
                                   json_t **object);

/* As nw_json_parse_object, for a whole file in any encoding. */
nw_status nw_json_read_object(const char *path, int64_t most_bytes, int64_t most_values, json_t **object);

/* The value if it is an integer that is not negative, else -1. */
int64_t nw_json_count(const json_t *value);
