#include "text/tasks/task_file.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/file.h"
#include "parse/fields.h"
#include "text/tasks/task_items.h"

enum { MAX_COLUMNS = 64, MAX_TASK_BYTES = 256 << 20 };

const char *nw_task_name(nw_task_kind kind)
{
    static const char *const names[NW_TASK_KINDS] = {"winogrande", "rte", "piqa", "arc_easy",
                                                     "arc_challenge"};
    return names[kind];
}

static nw_status parse_argument(const char *argument, nw_task *task)
{
    size_t size = strcspn(argument, "=");
    char name[32] = "";
    for (size_t i = 0; i < size && i + 1 < sizeof name; i++)
        name[i] = (char)(argument[i] == '-' ? '_' : argument[i]);
    for (int kind = 0; kind < NW_TASK_KINDS && argument[size] && argument[size + 1]; kind++) {
        if (strcasecmp(name, nw_task_name((nw_task_kind)kind)) == 0) {
            *task = (nw_task){.kind = (nw_task_kind)kind, .path = argument + size + 1};
            return NW_OK;
        }
    }
    return nw_fail(
        NW_BAD_INPUT,
        "--task %s: expected NAME=FILE, where NAME is winogrande, rte, piqa, arc_easy or arc_challenge",
        argument);
}

/* Takes the record. */
static nw_status add_item(nw_task *task, const nw_text_file *file, json_t *record)
{
    nw_status status = nw_task_add_item(task, record, file);
    json_decref(record);
    if (status == NW_OK && task->text.size > MAX_TASK_BYTES)
        status = nw_fail(NW_BAD_INPUT, "the prompts are longer together than the limit of %d MiB",
                         MAX_TASK_BYTES >> 20);
    return nw_text_file_blame(file, status);
}

static nw_status read_records(nw_task *task, nw_text_file *file)
{
    for (;;) {
        json_t *record;
        NW_TRY(nw_text_file_record(file, &record));
        if (!record)
            return NW_OK;
        NW_TRY(add_item(task, file, record));
    }
}

/* GLUE never quotes a cell, but a spreadsheet that saves its table does, and doubles the quotes inside. */
static json_t *cell_string(nw_text cell, bool all_quoted)
{
    nw_buffer bare = {0};
    bool is_wrapped = cell.size >= 2 && cell.bytes[0] == '"' && cell.bytes[cell.size - 1] == '"';
    for (int64_t at = 1; is_wrapped && at < cell.size - 1; at++) {
        if (cell.bytes[at] == '"')
            is_wrapped = ++at < cell.size - 1 && cell.bytes[at] == '"';
        if (nw_buffer_append(&bare, cell.bytes + at, 1) != NW_OK) {
            free(bare.bytes);
            return NULL;
        }
    }
    bool has_doubled_quotes = bare.size < cell.size - 2;
    if (is_wrapped && (all_quoted || has_doubled_quotes))
        cell = bare.bytes ? nw_buffer_text(&bare) : nw_text_of("");
    json_t *string = json_stringn(cell.bytes, (size_t)cell.size);
    free(bare.bytes);
    return string;
}

/* An array of at most one more than MAX_COLUMNS strings. */
static json_t *split_cells(nw_text line, bool all_quoted)
{
    json_t *cells = json_array();
    for (int64_t start = 0, end; start <= line.size && json_array_size(cells) <= MAX_COLUMNS;
         start = end + 1) {
        const char *tab = memchr(line.bytes + start, '\t', (size_t)(line.size - start));
        end = tab ? tab - line.bytes : line.size;
        json_array_append_new(cells, cell_string(nw_text_slice(line, start, end), all_quoted));
    }
    return cells;
}

static nw_status read_rows(nw_task *task, nw_text_file *file, const json_t *header, bool all_quoted)
{
    for (;;) {
        nw_text line;
        NW_TRY(nw_text_file_line(file, &line));
        if (line.size == 0)
            return NW_OK;
        json_t *cells = split_cells(line, all_quoted), *record = json_object();
        size_t count = json_array_size(cells);
        for (size_t i = 0; i < count; i++)
            json_object_set(record, json_string_value(json_array_get(header, i)), json_array_get(cells, i));
        json_decref(cells);
        if (count != json_array_size(header)) {
            json_decref(record);
            return nw_text_file_blame(file,
                                      nw_fail(NW_BAD_INPUT, "the row has %zu cells, and the header has %zu",
                                              count, json_array_size(header)));
        }
        NW_TRY(add_item(task, file, record));
    }
}

static nw_status check_header(const json_t *header)
{
    for (size_t i = 0; i < json_array_size(header); i++) {
        nw_text name = nw_string_text(json_array_get(header, i));
        if (nw_loosely_equal(name, "sentence1") || nw_loosely_equal(name, "premise"))
            return NW_OK;
    }
    return nw_fail(
        NW_BAD_INPUT,
        "this is not a JSON object, nor a table's header with tabs between sentence1, sentence2 and "
        "label; give rte as JSON Lines, Parquet or GLUE's dev.tsv, with nothing above the header");
}

/* GLUE publishes RTE as a table with tabs. */
static nw_status read_table(nw_task *task, nw_text_file *file)
{
    nw_text line;
    NW_TRY(nw_text_file_line(file, &line));
    if (line.size == 0)
        return NW_OK;
    if (task->kind != NW_RTE)
        return nw_text_file_blame(file, nw_fail(NW_BAD_INPUT,
                                                "this is not a JSON object; give %s as JSON Lines or Parquet",
                                                nw_task_name(task->kind)));
    bool all_quoted = line.bytes[0] == '"';
    json_t *header = split_cells(line, all_quoted);
    nw_status status = nw_text_file_blame(file, check_header(header));
    if (status == NW_OK)
        status = read_rows(task, file, header, all_quoted);
    json_decref(header);
    return status;
}

static nw_status read_items(nw_task *task, nw_text_file *file)
{
    if (file->parquet)
        NW_TRY(nw_text_file_blame(file, nw_task_choose_columns(file->parquet)));
    return file->format == NW_PLAIN_TEXT ? read_table(task, file) : read_records(task, file);
}

/* For the items of the last file that was read. */
static nw_status read_labels(nw_task *task, nw_text_file *file)
{
    if (file->parquet)
        return nw_text_file_blame(file, nw_fail(NW_BAD_INPUT, "this is Parquet, not one label a line"));
    nw_task_item *end = task->items + task->count, *items = end - 1;
    while (items > task->items && items[-1].path == items->path)
        items--;
    int64_t count = 0, item_count = end - items;
    for (;; count++) {
        nw_text line;
        int64_t answer;
        NW_TRY(nw_text_file_line(file, &line));
        if (line.size == 0)
            break;
        NW_TRY(nw_text_file_blame(file, nw_task_parse_label(task->kind, line, &answer)));
        if (count < item_count && items[count].answer < 0)
            items[count].answer = answer;
    }
    if (count != item_count)
        return nw_fail(NW_BAD_INPUT,
                       "%s: it has %" PRId64 " labels, but %s has %" PRId64
                       " items; they must match line for line",
                       file->path, count, items->path, item_count);
    return NW_OK;
}

static nw_status with_file(nw_task *task, const char *path, const char *encoding,
                           nw_status (*read_contents)(nw_task *, nw_text_file *))
{
    nw_text_file file;
    nw_status status = nw_text_file_open(&file, path, encoding);
    if (status == NW_OK)
        status = read_contents(task, &file);
    nw_text_file_close(&file);
    return status;
}

/* Beside valid.jsonl or valid.jsonl.gz lies valid-labels.lst. */
static nw_status find_labels(nw_task *task, const nw_task_item *item)
{
    const char *name = nw_path_name(item->path);
    char *path = NULL;
    bool exists = false;
    nw_status status = NW_FAILED;
    for (const char *end = name + strlen(name); end > name && !exists; end--) {
        if (*end != '.' && *end != '\0')
            continue;
        free(path);
        path = nw_format("%.*s-labels.lst", (int)(end - item->path), item->path);
        status = path ? nw_path_exists(path, &exists) : NW_FAILED;
        if (status != NW_OK)
            break;
    }
    if (status == NW_OK)
        status =
            exists
                ? with_file(task, path, NULL, read_labels)
                : nw_task_blame(
                      item,
                      nw_fail(
                          NW_BAD_INPUT,
                          "the item has no \"%s\", and there is no %s; put the authors' file of labels there",
                          task->kind == NW_WINOGRANDE ? "answer" : "label", path));
    free(path);
    return status;
}

static nw_status read_file(nw_task *task, const char *path, const char *encoding)
{
    int64_t first = task->count;
    NW_TRY(with_file(task, path, encoding, read_items));
    for (int64_t i = first; i < task->count; i++)
        if (task->items[i].answer < 0)
            return find_labels(task, &task->items[i]);
    return NW_OK;
}

nw_status nw_task_blame(const nw_task_item *item, nw_status status)
{
    return nw_fail(status, "%s: %s %" PRId64 ": %s", item->path, nw_text_unit(item->format), item->line,
                   nw_message());
}

nw_status nw_task_read(const char *argument, const char *encoding, nw_task *task)
{
    *task = (nw_task){0};
    NW_TRY(parse_argument(argument, task));
    NW_TRY(nw_file_list_add(&task->files, task->path));
    for (int64_t i = 0; i < task->files.count; i++)
        NW_TRY(read_file(task, task->files.paths[i], encoding));
    if (task->count == 0)
        return nw_fail(NW_BAD_INPUT, "%s: it holds no items of %s", task->path, nw_task_name(task->kind));
    return NW_OK;
}

void nw_task_free(nw_task *task)
{
    nw_file_list_free(&task->files);
    free(task->text.bytes);
    free(task->items);
    free(task->choices.items);
    *task = (nw_task){0};
}
