#include "text/documents/table.h"

#include <stdlib.h>
#include <string.h>

#include "parse/buffer.h"
#include "parse/fields.h"

enum { MOST_COLUMNS = 1 << 16 };

/* Of the quote that closes the one at `start`, or text.size. */
static int64_t closing_quote(nw_text text, int64_t start)
{
    for (int64_t at = start + 1; at < text.size; at++)
        if (text.bytes[at] == '"' && (at + 1 == text.size || text.bytes[++at] != '"'))
            return at - (text.bytes[at] != '"');
    return text.size;
}

static nw_status add_field(nw_text field, bool is_quoted, json_t *fields)
{
    nw_buffer plain = {0};
    nw_status status = nw_buffer_append(&plain, field.bytes, field.size);
    int64_t size = 0;
    for (int64_t at = 0; status == NW_OK && at < field.size; at += 1 + (is_quoted && field.bytes[at] == '"'))
        plain.bytes[size++] = field.bytes[at];
    if (status == NW_OK &&
        json_array_append_new(fields, json_stringn_nocheck(plain.bytes, (size_t)size)) != 0)
        status = nw_fail(NW_FAILED, "out of memory");
    free(plain.bytes);
    return status;
}

static bool ends_field(nw_text text, int64_t at, char delimiter)
{
    return at >= text.size || text.bytes[at] == delimiter || text.bytes[at] == '\n';
}

/* Leaves *at on the line's end, or at that of the text. */
static nw_status split(nw_text text, bool is_all, char delimiter, json_t *fields, int64_t *at)
{
    for (*at = 0; json_array_size(fields) < MOST_COLUMNS; ++*at) {
        const int64_t start = *at,
                      close = start < text.size && text.bytes[start] == '"' ? closing_quote(text, start) : -1;
        if (close == text.size && is_all)
            return nw_fail(NW_BAD_INPUT,
                           "a quote in the row that starts here is never closed; mend or remove it");
        /* A field that only starts with a quotation is as it stands. */
        const bool is_quoted = close >= 0 && ends_field(text, close + 1, delimiter);
        for (*at = is_quoted ? close + (close < text.size) : start; !ends_field(text, *at, delimiter);)
            ++*at;
        NW_TRY(add_field(nw_text_slice(text, start + is_quoted, is_quoted ? close : *at), is_quoted, fields));
        if (*at == text.size || text.bytes[*at] == '\n')
            return NW_OK;
    }
    return nw_fail(NW_BAD_INPUT, "the row has more than the limit of %d fields", MOST_COLUMNS);
}

nw_status nw_table_row(nw_text text, bool is_all, char delimiter, json_t **fields, int64_t *size)
{
    *fields = json_array();
    const nw_status status = split(text, is_all, delimiter, *fields, size);
    if (status != NW_OK || (*size == text.size && !is_all)) {
        json_decref(*fields);
        *fields = NULL;
    }
    *size += *size < text.size;
    return status;
}

bool nw_table_find(nw_text text, const char *name, nw_table *table)
{
    /* Excel may name the delimiter on a line before the header. */
    const int64_t hint = (int64_t)strlen("sep=;\n");
    int64_t start =
        text.size > hint && strncmp(text.bytes, "sep=", 4) == 0 && text.bytes[hint - 1] == '\n' ? hint : 0;
    while (start < text.size && text.bytes[start] == '\n')
        start++;
    *table = (nw_table){0};
    for (const char *delimiter = ",\t;|"; *delimiter; delimiter++) {
        json_t *names = NULL;
        int64_t size = 0;
        (void)nw_table_row(nw_text_slice(text, start, text.size), true, *delimiter, &names, &size);
        const int64_t count = (int64_t)json_array_size(names);
        for (int64_t column = 0; column < count && count > table->columns; column++)
            if (nw_loosely_equal(nw_string_text(json_array_get(names, (size_t)column)), name))
                *table = (nw_table){*delimiter, count, column, start + size};
        json_decref(names);
    }
    /* With one column, nothing divides a row. */
    table->delimiter = table->columns > 1 ? table->delimiter : '\n';
    return table->columns > 0;
}
