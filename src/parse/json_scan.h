/* Finds where a JSON value ends and holds it to limits, before the parser spends time and memory on it. */
#pragma once

#include "parse/unicode.h"

enum { NW_MAX_JSON_DEPTH = 64 };

/* Start from zeros and a limit. */
typedef struct {
    int64_t value_limit;
    int64_t size;   /* bytes seen */
    bool has_ended; /* the value ends after `size` bytes, or is plainly malformed within them */
    int64_t values, depth;
    bool in_string, escaped;
    char last; /* the last byte outside strings that was not white space */
} nw_json_scan;

/* `text` starts at the value, and may have grown since the last call. */
nw_status nw_json_scan_more(nw_json_scan *scan, nw_text text);
