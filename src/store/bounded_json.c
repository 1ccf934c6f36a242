#include "store/bounded_json.h"

#include <inttypes.h>

#include "store/bounds.h"

static nw_status check_extent(const char *text, int64_t size, int64_t most_values, const char *origin)
{
    int64_t depth = 0;
    int64_t values = 0;
    bool quoted = false;
    for (int64_t at = 0; at < size; at++) {
        char letter = text[at];
        if (letter == '"') {
            quoted = !quoted;
        } else if (quoted) {
            at += letter == '\\';
        } else {
            bool opens = letter == '{' || letter == '[';
            depth += opens - (letter == '}' || letter == ']');
            values += opens || letter == ',';
        }
        if (depth > NW_MAX_NESTING)
            return nw_fail(NW_BAD_INPUT, "%s: JSON nesting is deeper than the limit of %d", origin,
                           NW_MAX_NESTING);
        if (values > most_values)
            return nw_fail(NW_BAD_INPUT, "%s: more JSON values than the limit of %" PRId64, origin,
                           most_values);
    }
    return NW_OK;
}

nw_status nw_json_parse_object(const char *text, int64_t size, int64_t most_values, const char *origin,
                               json_t **object)
{
    *object = NULL;
    if (size >= 3 && text[0] == '\xEF' && text[1] == '\xBB' && text[2] == '\xBF') {
        text += 3;
        size -= 3;
    }
    NW_TRY(check_extent(text, size, most_values, origin));
    json_error_t error;
    json_t *value = json_loadb(text, (size_t)size, JSON_REJECT_DUPLICATES, &error);
    if (!value)
        return nw_fail(NW_BAD_INPUT, "%s: bad JSON at byte %d (%s)", origin, error.position, error.text);
    if (!json_is_object(value)) {
        json_decref(value);
        return nw_fail(NW_BAD_INPUT, "%s: the JSON is not an object", origin);
    }
    *object = value;
    return NW_OK;
}

int64_t nw_json_count(const json_t *value)
{
    return json_is_integer(value) && json_integer_value(value) >= 0 ? json_integer_value(value) : -1;
}

const char *nw_json_text(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "";
}
