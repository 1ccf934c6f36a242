#include "text/documents/corpus.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "base/log.h"
#include "parse/fields.h"

static nw_status refuse_missing_key(json_t *record, const char *key)
{
    char keys[200] = "";
    const char *name;
    json_t *value;
    json_object_foreach(record, name, value)
    {
        size_t size = strlen(keys);
        snprintf(keys + size, sizeof keys - size, "%s\"%s\"", size > 0 ? ", " : "", name);
    }
    return nw_fail(NW_BAD_INPUT,
                   "the record has no \"%s\", only %s; name the field of the text with --text-key", key,
                   keys);
}

/* The text is borrowed from the record, and is empty if there is none. */
static nw_status text_of_record(const nw_corpus *corpus, json_t *record, nw_text *text)
{
    const char *key = corpus->text_key ? corpus->text_key : "text";
    const json_t *value = json_is_object(record) ? nw_field_loosely(record, key) : record;
    *text = nw_string_text(value);
    if (!value && json_object_size(record) > 0)
        return refuse_missing_key(record, key);
    if (!value || json_is_string(value) || json_is_null(value))
        return NW_OK;
    if (value == record)
        return nw_fail(NW_BAD_INPUT, "the record is neither an object nor a string; mend or remove it");
    return nw_fail(NW_BAD_INPUT,
                   "the record's \"%s\" is not a string; name the field of the text with --text-key", key);
}

/* The next piece of plain text, or the next record's text, which lives as long as *record. */
static nw_status next_piece(const nw_corpus *corpus, nw_text_file *file, json_t **record, nw_text *piece)
{
    *record = NULL;
    *piece = (nw_text){"", 0};
    if (file->format == NW_PLAIN_TEXT)
        return nw_text_file_read(file, piece);
    NW_TRY(nw_text_file_record(file, record));
    return *record ? nw_text_file_blame(file, text_of_record(corpus, *record, piece)) : NW_OK;
}

static nw_status check_file(const nw_corpus *corpus, const char *path)
{
    nw_text_file file;
    json_t *record = NULL;
    nw_text piece;
    nw_status status = nw_text_file_open(&file, path, corpus->encoding);
    if (status == NW_OK)
        status = next_piece(corpus, &file, &record, &piece);
    json_decref(record);
    nw_text_file_close(&file);
    return status;
}

nw_status nw_corpus_open(nw_corpus_reader *reader, const nw_corpus *corpus)
{
    *reader = (nw_corpus_reader){.corpus = corpus};
    if (corpus->path_count == 0)
        return nw_fail(NW_BAD_INPUT, "no text file was given");
    for (int64_t i = 0; i < corpus->path_count; i++) {
        struct stat about = {0};
        /* A pipe can be read only once. */
        if (stat(corpus->paths[i], &about) == 0 && !S_ISREG(about.st_mode) && !S_ISDIR(about.st_mode))
            continue;
        reader->total_bytes += about.st_size;
        if (i > 0)
            NW_TRY(check_file(corpus, corpus->paths[i]));
    }
    return NW_OK;
}

static void close_file(nw_corpus_reader *reader)
{
    nw_text_file *file = &reader->file;
    if (reader->empty_records > 0 || file->blank_lines > 0)
        nw_log("%s: skipped %" PRId64 " blank line%s and %" PRId64 " record%s whose text is null or empty",
               file->path, file->blank_lines, file->blank_lines == 1 ? "" : "s", reader->empty_records,
               reader->empty_records == 1 ? "" : "s");
    if (file->stream)
        reader->finished_bytes += nw_byte_stream_position(file->stream);
    nw_text_file_close(file);
    reader->empty_records = 0;
    reader->file_has_text = false;
}

void nw_corpus_close(nw_corpus_reader *reader)
{
    close_file(reader);
}

static nw_status append_piece(nw_corpus_reader *reader, bool is_record, nw_text piece, nw_buffer *text)
{
    if (piece.size > 0) {
        if (reader->has_text && (is_record || !reader->file_has_text))
            NW_TRY(nw_buffer_append(text, "\n\n", 2));
        reader->has_text = reader->file_has_text = true;
        return nw_buffer_append(text, piece.bytes, piece.size);
    }
    if (is_record) {
        reader->empty_records++;
        return NW_OK;
    }
    if (!reader->file_has_text && reader->corpus->path_count > 1)
        nw_warn("%s holds no text", reader->file.path);
    close_file(reader);
    reader->has_ended = reader->next_path == reader->corpus->path_count;
    return NW_OK;
}

nw_status nw_corpus_read(nw_corpus_reader *reader, int64_t size, nw_buffer *text)
{
    const nw_corpus *corpus = reader->corpus;
    NW_TRY(nw_buffer_append(text, "", 0));
    for (int64_t goal = text->size + size; text->size < goal && !reader->has_ended;) {
        if (!reader->file.stream)
            NW_TRY(nw_text_file_open(&reader->file, corpus->paths[reader->next_path++], corpus->encoding));
        json_t *record;
        nw_text piece;
        nw_status status = next_piece(corpus, &reader->file, &record, &piece);
        if (status == NW_OK)
            status = append_piece(reader, record != NULL, piece, text);
        json_decref(record);
        NW_TRY(status);
    }
    return NW_OK;
}

double nw_corpus_fraction(const nw_corpus_reader *reader)
{
    int64_t done = reader->finished_bytes;
    if (reader->file.stream)
        done += nw_byte_stream_position(reader->file.stream);
    return reader->total_bytes > 0 ? fmin(1, (double)done / (double)reader->total_bytes) : 0;
}
