#include "parse/json_scan.h"

#include <inttypes.h>

static void scan_string(nw_json_scan *scan, nw_text text)
{
    int64_t at = scan->size;
    bool escaped = scan->escaped;
    while (at < text.size) {
        char byte = text.bytes[at++];
        if (byte == '\n' || (byte == '"' && !escaped)) {
            scan->in_string = false;
            scan->has_ended = byte == '\n' || scan->depth == 0;
            break;
        }
        escaped = byte == '\\' && !escaped;
    }
    scan->size = at;
    scan->escaped = escaped;
}

static void scan_structure(nw_json_scan *scan, char byte)
{
    if (byte == '{' || byte == '[') {
        /* Otherwise a record that was cut short would swallow all that follow it. */
        scan->has_ended = scan->depth > 0 && scan->last != ':' && scan->last != ',' && scan->last != '[';
        scan->depth++;
        scan->values++;
    } else if (byte == '}' || byte == ']') {
        scan->has_ended = --scan->depth <= 0;
    } else if (byte == '"') {
        scan->in_string = true;
    } else {
        scan->values += byte == ',';
        scan->has_ended = scan->depth == 0;
    }
    scan->last = byte;
}

nw_status nw_json_scan_more(nw_json_scan *scan, nw_text text)
{
    while (!scan->has_ended && scan->size < text.size) {
        if (scan->in_string) {
            scan_string(scan, text);
            continue;
        }
        char byte = text.bytes[scan->size++];
        if ((uint8_t)byte > ' ')
            scan_structure(scan, byte);
        if (scan->depth > NW_MAX_JSON_DEPTH)
            return nw_fail(NW_BAD_INPUT, "the JSON is nested deeper than the limit of %d levels",
                           NW_MAX_JSON_DEPTH);
        if (scan->values > scan->value_limit)
            return nw_fail(NW_BAD_INPUT, "the JSON holds more than the limit of %" PRId64 " values",
                           scan->value_limit);
    }
    return NW_OK;
}
