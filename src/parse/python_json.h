/* JSON as Python's json module writes it: with NaN and Infinity, whole numbers of any size, and halves of
 * surrogate pairs. */
#pragma once

#include <jansson.h>

#include "parse/unicode.h"

/* What becomes of a number that jansson cannot hold. */
typedef enum {
    NW_ODD_NUMBERS_KEPT, /* a marked string, which nothing takes for a number, and nw_json_dumps turns back */
    NW_ODD_NUMBERS_NULL, /* as a missing value, which is what NaN means in a table */
} nw_odd_numbers;

/* As json_loadb. Half a surrogate pair becomes U+FFFD, and is added to *halves unless that is NULL. */
json_t *nw_json_load(nw_text text, size_t flags, nw_odd_numbers odd, int64_t *halves, json_error_t *error);

/* As json_dumps, with an indentation among its flags, and then `ending`. */
char *nw_json_dumps(const json_t *value, size_t flags, const char *ending);

/* As transformers writes a config. */
static inline char *nw_json_dump(const json_t *value)
{
    return nw_json_dumps(value, JSON_INDENT(2) | JSON_REAL_PRECISION(15), "\n");
}
