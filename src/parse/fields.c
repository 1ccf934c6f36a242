#include "parse/fields.h"

#include <string.h>
#include <strings.h>

nw_text nw_string_text(const json_t *value)
{
    if (!json_is_string(value))
        return (nw_text){"", 0};
    return (nw_text){json_string_value(value), (int64_t)json_string_length(value)};
}

const char *nw_field_string(const json_t *object, const char *key)
{
    return nw_string_text(json_object_get(object, key)).bytes;
}

bool nw_field_is(const json_t *object, const char *key, const char *expected)
{
    return strcmp(nw_field_string(object, key), expected) == 0;
}

bool nw_field_flag(const json_t *object, const char *key, bool when_absent)
{
    const json_t *value = json_object_get(object, key);
    return json_is_boolean(value) ? json_is_true(value) : when_absent;
}

bool nw_loosely_equal(nw_text text, const char *expected)
{
    int64_t start = nw_skip_space(text, 0), size = nw_skip_space_back(text, text.size) - start;
    return size == (int64_t)strlen(expected) && strncasecmp(text.bytes + start, expected, (size_t)size) == 0;
}

json_t *nw_field_loosely(const json_t *object, const char *key)
{
    json_t *found = json_object_get(object, key), *value;
    if (found)
        return found;
    const char *name;
    json_object_foreach((json_t *)object, name, value)
    {
        if (!nw_loosely_equal(nw_text_of(name), key))
            continue;
        if (found)
            return NULL;
        found = value;
    }
    return found;
}
