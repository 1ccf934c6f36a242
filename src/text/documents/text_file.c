#include "text/documents/text_file.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/numbers.h"
#include "base/paths.h"
#include "base/stop.h"
#include "parse/json_scan.h"
#include "parse/python_json.h"

enum { PIECE_BYTES = 1 << 16, MAX_RECORD_BYTES = 64 << 20, MAX_RECORD_VALUES = 1 << 20 };

#define BLANKS " \t\n"
#define UNPACK "unpack it first (only gzip and zstd are read as they are)"

static nw_status refuse_other_formats(const char *path, nw_text head)
{
    static const struct {
        int64_t offset;
        nw_text magic;
        const char *name, *remedy;
    } formats[] = {
        {0,
         {"ARROW1\0", 7},
         "an Arrow file",
         "convert it to JSON Lines: python -c \"import pandas; pandas.read_feather('FILE')"
         ".to_json('data.jsonl', orient='records', lines=True)\""},
        {0,
         {"\xFF\xFF\xFF\xFF", 4},
         "an Arrow stream",
         "convert it to Parquet: python -c \"import datasets; datasets.Dataset.from_file('FILE')"
         ".to_parquet('data.parquet')\""},
        {0, {"PK\3\4", 4}, "a zip archive", UNPACK},
        {0, {"\xFD\x37zXZ", 5}, "an xz file", UNPACK},
        {4, {"1AY&SY", 6}, "a bzip2 file", UNPACK},
        {0, {"\x1F\x8B", 2}, "compressed twice", UNPACK},
        {257, {"ustar\0", 6}, "a tar archive", UNPACK},
        {257, {"ustar  \0", 8}, "a tar archive", UNPACK},
        {0, {"%PDF-", 5}, "a PDF file", "extract its text first, as with pdftotext"},
        {0, {"version https://git-lfs", 23}, "a Git LFS pointer", "fetch the file with `git lfs pull`"},
    };
    if (nw_is_parquet(head))
        return nw_fail(NW_BAD_INPUT,
                       "%s: Parquet is read from its end, so it cannot come through a pipe, gzip or zstd; "
                       "save it as a plain file first",
                       path);
    for (size_t i = 0; i < NW_COUNT(formats); i++) {
        nw_text magic = formats[i].magic;
        if (head.size >= formats[i].offset + magic.size &&
            memcmp(head.bytes + formats[i].offset, magic.bytes, (size_t)magic.size) == 0)
            return nw_fail(NW_BAD_INPUT, "%s: this is %s, not text; %s", path, formats[i].name,
                           formats[i].remedy);
    }
    return NW_OK;
}

static nw_text unused_text(const nw_text_file *file)
{
    return nw_text_slice(nw_buffer_text(&file->text), file->used, file->text.size);
}

static void use_text(nw_text_file *file, int64_t size)
{
    for (const int64_t end = file->used + size; file->used < end; file->used++)
        file->used_lines += file->text.bytes[file->used] == '\n';
}

static nw_status read_more(nw_text_file *file)
{
    if (nw_stop_requested())
        return nw_stop_status();
    nw_buffer_drop(&file->text, file->used);
    file->used = 0;
    int64_t left_over = file->raw.size, taken;
    NW_TRY(nw_byte_stream_read(file->stream, PIECE_BYTES, &file->raw));
    file->is_drained = file->raw.size - left_over < PIECE_BYTES;
    if (!file->decoder.has_started)
        NW_TRY(refuse_other_formats(file->path, nw_buffer_text(&file->raw)));
    NW_TRY(
        nw_decoder_feed(&file->decoder, nw_buffer_text(&file->raw), file->is_drained, &file->text, &taken));
    nw_buffer_drop(&file->raw, taken);
    return NW_OK;
}

static const char *past_blanks(const char *text)
{
    return text + strspn(text, BLANKS);
}

/* Whether a quoted string starts here and is followed by one of `followers`, or runs on out of sight. */
static bool is_string_before(const char *text, const char *followers)
{
    char quote = *text++;
    if (quote != '"' && quote != '\'')
        return false;
    while (*text && *text != quote && *text != '\n')
        text += text[0] == '\\' && text[1] ? 2 : 1;
    return !*text || (*text == quote && strchr(followers, *past_blanks(text + 1)));
}

static bool is_object(const char *text)
{
    if (*text != '{')
        return false;
    text = past_blanks(text + 1);
    return *text == '}' || is_string_before(text, ":");
}

/* Prose and code may start with a bracket too, so it takes more than that. What passes for JSON here and
 * turns out malformed is refused, and never read as prose. */
static nw_text_format format_of(const char *text)
{
    text = past_blanks(text);
    if (*text != '[')
        return is_object(text) ? NW_JSON_LINES : NW_PLAIN_TEXT;
    text = past_blanks(text + 1);
    bool is_empty = *text == ']' && !*past_blanks(text + 1);
    bool is_array =
        is_empty || is_object(text) || is_string_before(text, ",]") || strncmp(text, "null,", 5) == 0;
    return is_array ? NW_JSON_ARRAY : NW_PLAIN_TEXT;
}

/* Past the lines that are comments or code fences. */
static const char *past_remarks(const char *text)
{
    text = past_blanks(text);
    while (*text == '#' || strncmp(text, "//", 2) == 0 || strncmp(text, "```", 3) == 0)
        text = past_blanks(text + strcspn(text, "\n"));
    return text;
}

nw_status nw_text_file_open(nw_text_file *file, const char *path, const char *encoding)
{
    *file = (nw_text_file){.path = path,
                           .decoder = {.encoding = encoding, .file_name = path, .suggest_option = true}};
    NW_TRY(nw_check_permission(path));
    NW_TRY(nw_text_file_blame(file, nw_parquet_open(path, &file->parquet)));
    if (file->parquet) {
        file->format = NW_PARQUET;
        return NW_OK;
    }
    NW_TRY(nw_byte_stream_open(path, &file->stream));
    NW_TRY(read_more(file));
    file->format = format_of(file->text.bytes);
    if (file->format == NW_PLAIN_TEXT && format_of(past_remarks(file->text.bytes)) != NW_PLAIN_TEXT)
        return nw_fail(NW_BAD_INPUT, "%s: line 1: a comment or code fence comes before the JSON; remove it",
                       path);
    return NW_OK;
}

void nw_text_file_close(nw_text_file *file)
{
    nw_parquet_close(file->parquet);
    nw_byte_stream_close(file->stream);
    nw_decoder_close(&file->decoder);
    free(file->raw.bytes);
    free(file->text.bytes);
    *file = (nw_text_file){0};
}

nw_status nw_text_file_read(nw_text_file *file, nw_text *piece)
{
    while (file->used == file->text.size && !file->is_drained)
        NW_TRY(read_more(file));
    *piece = unused_text(file);
    file->used = file->text.size;
    return NW_OK;
}

int64_t nw_text_file_position(const nw_text_file *file)
{
    if (file->parquet)
        return nw_parquet_position(file->parquet);
    return file->stream ? nw_byte_stream_position(file->stream) : 0;
}

const char *nw_text_unit(nw_text_format format)
{
    return format == NW_PARQUET ? "row" : "line";
}

nw_status nw_text_file_blame(const nw_text_file *file, nw_status status)
{
    if (status == NW_OK)
        return NW_OK;
    if (file->line == 0)
        return nw_fail(status, "%s: %s", file->path, nw_message());
    return nw_fail(status, "%s: %s %" PRId64 ": %s", file->path, nw_text_unit(file->format), file->line,
                   nw_message());
}

/* Stops at the next byte that matters, and gives it, or 0 at the end. Files that were joined by `cat` have
 * byte-order marks between their records. */
static nw_status skip_blanks(nw_text_file *file, char *next)
{
    for (;;) {
        const char *at = file->text.bytes + file->used;
        *next = *at;
        file->line = file->used_lines + 1;
        if (*at == '\0' && !file->is_drained)
            NW_TRY(read_more(file));
        else if (strncmp(at, NW_BYTE_ORDER_MARK, 3) == 0)
            file->used += 3;
        else if (*at != '\0' && strchr(BLANKS, *at))
            file->used++;
        else
            return NW_OK;
        file->used_lines += *next == '\n';
    }
}

static nw_status check_length(const nw_text_file *file, int64_t size)
{
    if (size <= MAX_RECORD_BYTES)
        return nw_text_file_blame(file, nw_text_memory_take(file->memory, NW_TEXT_RECORD, size));
    return nw_text_file_blame(file,
                              nw_fail(NW_BAD_INPUT, "the record is longer than the limit of %d MiB; split it",
                                      MAX_RECORD_BYTES >> 20));
}

nw_status nw_text_file_line(nw_text_file *file, nw_text *line)
{
    for (int64_t size = 0;;) {
        nw_text text = unused_text(file);
        file->line = file->used_lines + 1;
        size += (int64_t)strcspn(text.bytes + size, "\n");
        NW_TRY(check_length(file, size));
        if (size == text.size && !file->is_drained) {
            NW_TRY(read_more(file));
            continue;
        }
        *line = nw_text_slice(text, 0, size);
        file->used += nw_min(size + 1, text.size);
        file->used_lines++;
        if (text.size == 0 || nw_skip_space(*line, 0) < size)
            return NW_OK;
        size = 0;
    }
}

static nw_status parse_record(nw_text_file *file, json_t **record)
{
    nw_json_scan scan = {.value_limit = MAX_RECORD_VALUES};
    for (;;) {
        NW_TRY(nw_text_file_blame(file, nw_json_scan_more(&scan, unused_text(file))));
        NW_TRY(check_length(file, scan.size));
        bool is_cut_word = scan.size == 1 && unused_text(file).size < (int64_t)sizeof "false";
        if (file->is_drained || (scan.has_ended && !is_cut_word))
            break;
        NW_TRY(read_more(file));
    }
    nw_text text = unused_text(file);
    if (strncmp(text.bytes, "null", 4) == 0)
        scan.size = 4;
    NW_TRY(nw_text_file_blame(file, nw_text_memory_take_record(file->memory, scan.size, scan.values)));
    json_error_t error;
    *record =
        nw_json_load(nw_text_slice(text, 0, scan.size),
                     JSON_DECODE_ANY | JSON_ALLOW_NUL | JSON_DECODE_INT_AS_REAL | JSON_REJECT_DUPLICATES,
                     NW_ODD_NUMBERS_NULL, &file->halves, &error);
    if (!*record)
        return nw_text_file_blame(
            file,
            nw_fail(NW_BAD_INPUT, "the record that starts here is not valid JSON (%s); mend or remove it",
                    error.text));
    use_text(file, scan.size);
    file->records++;
    return NW_OK;
}

/* Passes the bracket or comma before an array's next record. *next is 0 if the array has ended. */
static nw_status step_in_array(nw_text_file *file, char *next)
{
    if (*next == (file->records == 0 ? '[' : ',')) {
        file->used++;
        NW_TRY(skip_blanks(file, next));
        if (*next != ']' && *next != '\0')
            return NW_OK;
    }
    if (*next != ']')
        return nw_text_file_blame(
            file, nw_fail(NW_BAD_INPUT, "the JSON array %s",
                          *next ? "lacks a comma here" : "is cut short; fetch the file again"));
    file->used++;
    NW_TRY(skip_blanks(file, next));
    if (*next)
        return nw_text_file_blame(file,
                                  nw_fail(NW_BAD_INPUT, "there is more after the JSON array; a file holds "
                                                        "one array, or one object a line"));
    return NW_OK;
}

void nw_text_file_try_table(nw_text_file *file, const char *column)
{
    if (!nw_table_find(unused_text(file), column, &file->table))
        return;
    file->format = NW_TABLE;
    use_text(file, file->table.header_bytes);
}

static nw_status table_record(nw_text_file *file, json_t **record)
{
    json_t *fields = NULL;
    int64_t size = 0;
    file->line = file->used_lines + 1;
    while (!fields) {
        if (file->is_drained && unused_text(file).size == 0)
            return NW_OK;
        NW_TRY(nw_text_file_blame(
            file, nw_table_row(unused_text(file), file->is_drained, file->table.delimiter, &fields, &size)));
        NW_TRY(fields ? NW_OK : check_length(file, size));
        NW_TRY(nw_text_file_blame(file, nw_text_memory_take_record(file->memory, size, 0)));
        /* As much again, so that a long row is split only a few times. */
        for (const int64_t wanted = 2 * size + 1;
             !fields && !file->is_drained && unused_text(file).size < wanted;)
            NW_TRY(read_more(file));
    }
    use_text(file, size);
    bool overflows = false;
    for (size_t extra = (size_t)file->table.columns; extra < json_array_size(fields); extra++)
        overflows |= json_string_length(json_array_get(fields, extra)) > 0;
    json_t *field = json_array_get(fields, (size_t)file->table.column);
    *record = overflows ? NULL : field ? json_incref(field) : json_null();
    json_decref(fields);
    return *record ? NW_OK
                   : nw_text_file_blame(file, nw_fail(NW_BAD_INPUT,
                                                      "the row has more fields than the header; put quotes "
                                                      "around a text that holds the delimiter"));
}

nw_status nw_text_file_record(nw_text_file *file, json_t **record)
{
    *record = NULL;
    if (file->format == NW_TABLE)
        return table_record(file, record);
    if (file->parquet) {
        file->line++;
        return nw_text_file_blame(
            file, nw_parquet_row(file->parquet, file->memory, MAX_RECORD_BYTES, MAX_RECORD_VALUES, record));
    }
    int64_t lines = file->used_lines + (file->records > 0);
    char next;
    NW_TRY(skip_blanks(file, &next));
    if (file->format == NW_JSON_ARRAY)
        NW_TRY(step_in_array(file, &next));
    else
        file->blank_lines += nw_max(0, file->used_lines - lines);
    return next ? parse_record(file, record) : NW_OK;
}
