/* Reading the fields of JSON objects. Any argument that is JSON may be NULL. */
#pragma once

#include <jansson.h>

#include "parse/unicode.h"

/* Empty for anything but a string. */
nw_text nw_string_text(const json_t *value);
/* "" unless the field is a string. */
const char *nw_field_string(const json_t *object, const char *key);
bool nw_field_is(const json_t *object, const char *key, const char *expected);
bool nw_field_flag(const json_t *object, const char *key, bool when_absent);

/* The field named `key`, or else the only one whose name differs in letter case or surrounding spaces. */
json_t *nw_field_loosely(const json_t *object, const char *key);
/* Whether `text` is `expected` but for letter case and surrounding spaces. */
bool nw_loosely_equal(nw_text text, const char *expected);
