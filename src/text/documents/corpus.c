#include "text/documents/corpus.h"

#include <fnmatch.h>
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/numbers.h"
#include "base/paths.h"

/* Prose may start with a line that could be a header, so it takes --text-key, or a table's name. */
static nw_status look_for_table(const char *key, nw_text_file *file)
{
    const bool is_named = fnmatch("*.[ct]sv", file->path, FNM_CASEFOLD) == 0 ||
                          fnmatch("*.[ct]sv.[gz][zs]*", file->path, FNM_CASEFOLD) == 0;
    if (key || is_named)
        nw_text_file_try_table(file, key ? key : "text");
    if (file->format == NW_TABLE || !(key || is_named))
        return NW_OK;
    const int length = (int)nw_min((int64_t)strcspn(file->text.bytes, "\n"), 200);
    if (key && is_named)
        return nw_fail(NW_BAD_INPUT, "%s: line 1: the table has no column \"%s\"; its header is: %.*s",
                       file->path, key, length, file->text.bytes);
    if (key)
        nw_log("%s has no header with a column \"%s\", so it is read as plain text", file->path, key);
    else
        nw_warn("%s has no column \"text\", so it is read as plain text; name its column with --text-key",
                file->path);
    return NW_OK;
}

static nw_status open_file(const nw_corpus *corpus, const char *path, nw_text_file *file)
{
    NW_TRY(nw_text_file_open(file, path, corpus->encoding));
    file->memory = corpus->memory;
    if (!file->parquet)
        return file->format == NW_PLAIN_TEXT ? look_for_table(corpus->text_key, file) : NW_OK;
    nw_document_fields fields;
    NW_TRY(nw_text_file_blame(
        file, nw_document_choose(corpus->text_key, nw_parquet_columns(file->parquet), &fields)));
    return nw_text_file_blame(file, nw_parquet_choose(file->parquet, fields.outer, fields.inner));
}

/* Puts the next piece of plain text, or the next record's contents, into the document. Its text lives as long
 * as *record. */
static nw_status next_piece(nw_document *document, nw_text_file *file, json_t **record)
{
    *record = NULL;
    NW_TRY(nw_document_read(document, json_null()));
    if (file->format == NW_PLAIN_TEXT)
        return nw_text_file_read(file, &document->text);
    NW_TRY(nw_text_file_record(file, record));
    return *record ? nw_text_file_blame(file, nw_document_read(document, *record)) : NW_OK;
}

static nw_status check_file(nw_corpus_reader *reader, const char *path)
{
    nw_text_file file;
    json_t *record = NULL;
    nw_status status = open_file(reader->corpus, path, &file);
    if (status == NW_OK)
        status = next_piece(&reader->document, &file, &record);
    reader->document.ids.count = 0;
    json_decref(record);
    nw_text_file_close(&file);
    return status;
}

nw_status nw_corpus_open(nw_corpus_reader *reader, const nw_corpus *corpus, int64_t vocabulary)
{
    *reader = (nw_corpus_reader){.corpus = corpus,
                                 .document = {.text_key = corpus->text_key, .vocabulary = vocabulary}};
    if (corpus->path_count == 0)
        return nw_fail(NW_BAD_INPUT, "no text file was given");
    reader->text_ends = calloc((size_t)corpus->path_count, sizeof *reader->text_ends);
    if (!reader->text_ends)
        return nw_fail(NW_FAILED, "out of memory");
    for (int64_t i = 0; i < corpus->path_count; i++) {
        NW_TRY(nw_file_list_add(&reader->files, corpus->paths[i]));
        reader->text_ends[i] = reader->files.count;
    }
    for (int64_t i = 0; i < reader->files.count; i++) {
        const char *path = reader->files.paths[i];
        nw_path_facts facts;
        NW_TRY(nw_path_inspect(path, &facts));
        /* A pipe can be read only once. */
        if (facts.kind == NW_PATH_SPECIAL)
            continue;
        reader->total_bytes += facts.size;
        if (i > 0)
            NW_TRY(check_file(reader, path));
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
    if (file->halves > 0)
        nw_warn("%s: put U+FFFD in place of %" PRId64 " character%s cut in half (a lone surrogate)",
                file->path, file->halves, file->halves == 1 ? "" : "s");
    reader->finished_bytes += nw_text_file_position(file);
    nw_text_file_close(file);
    reader->empty_records = 0;
    reader->file_has_text = false;
}

void nw_corpus_close(nw_corpus_reader *reader)
{
    close_file(reader);
    nw_file_list_free(&reader->files);
    free(reader->document.joined.bytes);
    free(reader->document.ids.ids);
    free(reader->starts.items);
    free(reader->text_ends);
}

static void advise(nw_corpus_reader *reader, const json_t *record)
{
    const nw_text_file *file = &reader->file;
    const json_t *fields = file->parquet ? nw_parquet_columns(file->parquet) : record;
    if (reader->document.is_dialogue && !reader->has_warned_of_turns) {
        reader->has_warned_of_turns = true;
        nw_warn("%s: the turns are joined without the model's chat template; to apply it, run `python -m "
                "nowag chat "
                "MODEL FILE --output ids.jsonl` and give ids.jsonl instead",
                file->path);
    }
    if (reader->has_noted_ids || reader->corpus->text_key)
        return;
    if (reader->document.text.size > 0 && !reader->document.is_dialogue &&
        json_object_get(fields, "input_ids")) {
        reader->has_noted_ids = true;
        nw_log("%s: reading \"text\"; --text-key input_ids would read the ids beside it", file->path);
    }
}

static nw_status append_piece(nw_corpus_reader *reader, const json_t *record, nw_buffer *text)
{
    bool is_record = record != NULL;
    nw_text piece = reader->document.text;
    advise(reader, record);
    if (reader->document.ids.count > 0) {
        reader->has_text = false;
        reader->file_has_text = true;
        return NW_OK;
    }
    if (piece.size > 0) {
        const bool starts = is_record || !reader->file_has_text;
        if (starts && reader->has_text)
            NW_TRY(nw_buffer_append(text, "\n\n", 2));
        if (starts && (reader->notes_starts || reader->text != reader->noted_text)) {
            NW_TRY(NW_RESERVE(&reader->starts, items, reader->starts.count + 1));
            reader->starts.items[reader->starts.count++] = (nw_document_start){text->size, reader->text};
            reader->noted_text = reader->text;
        }
        reader->has_text = reader->file_has_text = true;
        return nw_buffer_append(text, piece.bytes, piece.size);
    }
    if (is_record) {
        reader->empty_records++;
        return NW_OK;
    }
    if (!reader->file_has_text && reader->files.count > 1)
        nw_warn("%s holds no text", reader->file.path);
    close_file(reader);
    reader->has_ended = reader->next_path == reader->files.count;
    return NW_OK;
}

nw_status nw_corpus_read(nw_corpus_reader *reader, int64_t size, nw_buffer *text)
{
    NW_TRY(nw_buffer_append(text, "", 0));
    int64_t goal = text->size + size;
    while (text->size < goal && !reader->has_ended && reader->document.ids.count == 0) {
        if (!reader->file.path) {
            reader->text += reader->next_path == reader->text_ends[reader->text];
            NW_TRY(open_file(reader->corpus, reader->files.paths[reader->next_path++], &reader->file));
        }
        json_t *record;
        nw_status status = next_piece(&reader->document, &reader->file, &record);
        if (status == NW_OK)
            status = append_piece(reader, record, text);
        json_decref(record);
        NW_TRY(status);
    }
    return NW_OK;
}

double nw_corpus_fraction(const nw_corpus_reader *reader)
{
    int64_t done = reader->finished_bytes + nw_text_file_position(&reader->file);
    return reader->total_bytes > 0 ? fmin(1, (double)done / (double)reader->total_bytes) : 0;
}
