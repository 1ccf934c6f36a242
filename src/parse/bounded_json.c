#include "parse/bounded_json.h"

#include <stdlib.h>

#include "base/file.h"
#include "parse/charset.h"
#include "parse/json_scan.h"
#include "parse/python_json.h"

static nw_status parse(const char *text, int64_t size, int64_t most_values, size_t flags,
                       const char *file_name, json_t **object)
{
    *object = NULL;
    if (size >= 3 && text[0] == '\xEF' && text[1] == '\xBB' && text[2] == '\xBF') {
        text += 3;
        size -= 3;
    }
    nw_json_scan scan = {.value_limit = most_values};
    if (nw_json_scan_more(&scan, (nw_text){text, size}) != NW_OK)
        return nw_fail(NW_BAD_INPUT, "%s: %s", file_name, nw_message());
    json_error_t error;
    json_t *value = nw_json_load((nw_text){text, size}, flags, NW_ODD_NUMBERS_KEPT, NULL, &error);
    if (!value)
        return nw_fail(NW_BAD_INPUT, "%s: bad JSON at byte %d (%s)", file_name, error.position, error.text);
    if (!json_is_object(value)) {
        json_decref(value);
        return nw_fail(NW_BAD_INPUT, "%s: the JSON is not an object", file_name);
    }
    *object = value;
    return NW_OK;
}

nw_status nw_json_parse_object(const char *text, int64_t size, int64_t most_values, const char *file_name,
                               json_t **object)
{
    return parse(text, size, most_values, JSON_REJECT_DUPLICATES, file_name, object);
}

nw_status nw_json_parse_model_file(const char *text, int64_t size, int64_t most_values, const char *file_name,
                                   json_t **object)
{
    return parse(text, size, most_values, 0, file_name, object);
}

nw_status nw_json_read_object(const char *path, int64_t most_bytes, int64_t most_values, json_t **object)
{
    char *bytes = NULL, *text = NULL;
    int64_t size = 0;
    *object = NULL;
    NW_TRY(nw_read_file(path, most_bytes, &bytes, &size));
    nw_status status = nw_decode_bytes(bytes, size, NULL, path, &text, &size);
    if (status == NW_OK)
        status = nw_json_parse_object(text, size, most_values, path, object);
    free(text);
    free(bytes);
    return status;
}

int64_t nw_json_count(const json_t *value)
{
    return json_is_integer(value) && json_integer_value(value) >= 0 ? json_integer_value(value) : -1;
}
