#include "parse/json_pieces.h"

#include "parse/python_json.h"

enum { PIECE_BYTES = 1 << 16 };

/* The place of the first comma, colon or closing bracket from `at` on that is in no string or container which
 * starts there. text.size if there is none. */
static int64_t next_separator(nw_text text, int64_t at)
{
    for (int64_t depth = 0; at < text.size; at++) {
        const char byte = text.bytes[at];
        if (byte == '"') {
            for (at++; at < text.size && text.bytes[at] != '"'; at++)
                at += text.bytes[at] == '\\';
        } else if (byte == '{' || byte == '[') {
            depth++;
        } else if (byte == '}' || byte == ']' ? depth-- == 0 : depth == 0 && (byte == ',' || byte == ':')) {
            return at;
        }
    }
    return text.size;
}

static nw_text trimmed(nw_text text, int64_t start, int64_t end)
{
    while (start < end && (uint8_t)text.bytes[start] <= ' ')
        start++;
    while (start < end && (uint8_t)text.bytes[end - 1] <= ' ')
        end--;
    return nw_text_slice(text, start, end);
}

static bool is_container(nw_text text)
{
    const char *last = text.bytes + text.size - 1;
    return text.size >= 2 && ((*text.bytes == '{' && *last == '}') || (*text.bytes == '[' && *last == ']'));
}

nw_text nw_json_find_container(nw_text text, const char *key)
{
    const nw_text none = {"", 0};
    nw_text found = none;
    text = trimmed(text, 0, text.size);
    if (!is_container(text) || *text.bytes != '{')
        return none;
    for (int64_t start = 1; start < text.size;) {
        const int64_t colon = next_separator(text, start), end = next_separator(text, colon + 1);
        if (end == text.size || text.bytes[colon] != ':')
            return none;
        const nw_text name = trimmed(text, start, colon), value = trimmed(text, colon + 1, end);
        if (memchr(name.bytes, '\\', (size_t)name.size))
            return none;
        if (name.size >= 2 && nw_text_equal(nw_text_slice(name, 1, name.size - 1), nw_text_of(key)))
            found = is_container(value) ? value : none;
        start = end + 1;
    }
    return found;
}

nw_status nw_json_next_piece(nw_json_pieces *pieces, size_t flags, json_t **piece)
{
    const nw_text rest = pieces->rest; /* from the bracket or comma before the piece */
    *piece = NULL;
    if (rest.size < 2 || pieces->is_malformed)
        return NW_OK;
    const bool is_first = !pieces->opening;
    if (is_first)
        pieces->opening = *rest.bytes;
    int64_t end = 0;
    do
        end = next_separator(rest, end + 1);
    while (end < rest.size - 1 && (end < PIECE_BYTES || rest.bytes[end] != ','));
    end -= end == rest.size;
    pieces->buffer.size = 0;
    NW_TRY(nw_buffer_append(&pieces->buffer, &pieces->opening, 1));
    NW_TRY(nw_buffer_append(&pieces->buffer, rest.bytes + 1, end - 1));
    NW_TRY(nw_buffer_append(&pieces->buffer, pieces->opening == '{' ? "}" : "]", 1));
    pieces->rest = nw_text_slice(rest, end, rest.size);
    json_error_t error;
    const bool has_stray_comma = !(is_first && end == rest.size - 1) && trimmed(rest, 1, end).size == 0;
    if (!has_stray_comma)
        *piece = nw_json_load(nw_buffer_text(&pieces->buffer), flags, NW_ODD_NUMBERS_KEPT, NULL, &error);
    pieces->is_malformed = !*piece;
    return NW_OK;
}
