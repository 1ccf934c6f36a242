#include "export/ollama/jinja.h"

#include <ctype.h>
#include <stdlib.h>

#include "base/hash.h"

typedef enum { PIECE_TEXT, PIECE_CODE, PIECE_CONSTANT, PIECE_PASSAGE } piece_kind;

typedef struct {
    nw_text source;
    int64_t at;
    nw_jinja_outline *outline;
    nw_buffer constant;
} scanner;

static void add_piece(scanner *scan, piece_kind kind, nw_text text)
{
    scan->outline->fingerprint = nw_hash(text.bytes, (size_t)text.size, scan->outline->fingerprint + kind);
}

static void add_source(scanner *scan, piece_kind kind, int64_t size)
{
    add_piece(scan, kind, nw_text_slice(scan->source, scan->at, scan->at + size));
    scan->at += size;
}

static bool is_next(const scanner *scan, const char pair[2])
{
    return scan->at + 2 <= scan->source.size && memcmp(scan->source.bytes + scan->at, pair, 2) == 0;
}

static bool is_passage(nw_text text)
{
    int64_t gaps = 0;
    for (int64_t i = 1; i + 1 < text.size; i++)
        gaps += text.bytes[i] == ' ' && isalnum((unsigned char)text.bytes[i - 1]) &&
                isalnum((unsigned char)text.bytes[i + 1]);
    return gaps >= 2;
}

/* A constant that is unclosed, or has a NUL or a rare escape, counts as code, so it is never a passage. */
static nw_status scan_constant(scanner *scan)
{
    static const char escapes[] = "ntr\\'\"", meanings[] = "\n\t\r\\'\"";
    const char *bytes = scan->source.bytes;
    bool is_plain = true;
    int64_t end = scan->at + 1;
    scan->constant.size = 0;
    NW_TRY(nw_buffer_append(&scan->constant, "", 0));
    for (; end < scan->source.size && bytes[end] != bytes[scan->at]; end++) {
        char byte = bytes[end];
        if (byte == '\\' && end + 1 < scan->source.size) {
            const char *escape = strchr(escapes, bytes[++end]);
            byte = *(escape ? meanings + (escape - escapes) : "");
        }
        is_plain = is_plain && byte != '\0';
        NW_TRY(nw_buffer_append(&scan->constant, &byte, 1));
    }
    if (end == scan->source.size || !is_plain) {
        add_source(scan, PIECE_CODE, end - scan->at + (end < scan->source.size));
        return NW_OK;
    }
    scan->at = end + 1;
    if (!is_passage(nw_buffer_text(&scan->constant))) {
        add_piece(scan, PIECE_CONSTANT, nw_buffer_text(&scan->constant));
        return NW_OK;
    }
    add_piece(scan, PIECE_PASSAGE, nw_text_of(""));
    return nw_names_add(&scan->outline->passages, scan->constant.bytes);
}

static nw_status scan_tag(scanner *scan, const char closing[2])
{
    const bool is_comment = closing[0] == '#';
    add_source(scan, PIECE_CODE, 2);
    while (scan->at < scan->source.size && !is_next(scan, closing)) {
        const char byte = scan->source.bytes[scan->at];
        if (!is_comment && (byte == '"' || byte == '\''))
            NW_TRY(scan_constant(scan));
        else
            add_source(scan, PIECE_CODE, 1);
    }
    return NW_OK;
}

/* Jinja reads every kind of line end as a newline, and drops one at the very end. */
static nw_status unify_line_ends(nw_text source, nw_buffer *unified)
{
    for (int64_t i = 0; i < source.size; i++) {
        const bool is_return = source.bytes[i] == '\r';
        if (!is_return || i + 1 == source.size || source.bytes[i + 1] != '\n')
            NW_TRY(nw_buffer_append(unified, is_return ? "\n" : source.bytes + i, 1));
    }
    unified->size -= unified->size > 0 && unified->bytes[unified->size - 1] == '\n';
    return NW_OK;
}

nw_status nw_jinja_outline_of(nw_text source, nw_jinja_outline *outline)
{
    *outline = (nw_jinja_outline){0};
    nw_buffer unified = {0};
    nw_status status = unify_line_ends(source, &unified);
    scanner scan = {.source = nw_buffer_text(&unified), .outline = outline};
    while (status == NW_OK && scan.at < scan.source.size) {
        if (is_next(&scan, "{{"))
            status = scan_tag(&scan, "}}");
        else if (is_next(&scan, "{%"))
            status = scan_tag(&scan, "%}");
        else if (is_next(&scan, "{#"))
            status = scan_tag(&scan, "#}");
        else
            add_source(&scan, PIECE_TEXT, 1);
    }
    free(scan.constant.bytes);
    free(unified.bytes);
    return status;
}
