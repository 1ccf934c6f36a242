#include "text/parquet/parquet.h"

#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/file.h"
#include "base/memory.h"
#include "parse/fields.h"
#include "parse/json_scan.h"
#include "parse/python_json.h"
#include "text/parquet/column.h"

/* A value costs time even if it has no bytes, so it counts as VALUE_BYTES against the allowance. */
enum { HEAD_BYTES = 8, MAX_CHOSEN = 64, VALUE_BYTES = 16 };

/* The chosen columns under a node are columns[first, end). */
typedef struct {
    int first, end;
    int64_t next_chosen; /* the next sibling that has any, or 0 */
    int64_t first_chosen;
} choice;

struct nw_parquet {
    nw_parquet_pages pages;
    nw_parquet_footer footer;
    json_t *names;
    choice *choices; /* for each node */
    nw_parquet_column columns[MAX_CHOSEN];
    int column_count;
    int64_t rows_done, left_in_group;
    int64_t most_bytes, most_values, row_bytes, row_values;
};

bool nw_is_parquet(nw_text head)
{
    if (head.size < 5 || (memcmp(head.bytes, "PAR1", 4) != 0 && memcmp(head.bytes, "PARE", 4) != 0))
        return false;
    /* Next comes the first field of a Thrift struct, or the short length of an encrypted one. */
    return head.bytes[4] == 0x15 || (head.size >= HEAD_BYTES && head.bytes[HEAD_BYTES - 1] == '\0');
}

static nw_status made(const json_t *value)
{
    return value ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

static nw_status stored(int result)
{
    return result == 0 ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

static nw_status list_columns(nw_parquet *file)
{
    const nw_parquet_node *nodes = file->footer.nodes;
    NW_TRY(made(file->names = json_object()));
    for (int64_t i = 1; i < file->footer.node_count; i = nodes[i].end)
        NW_TRY(stored(json_object_set_new(file->names, nodes[i].name, json_null())));
    file->choices = nw_alloc(file->footer.node_count, sizeof *file->choices);
    return file->choices ? NW_OK : NW_FAILED;
}

nw_status nw_parquet_open(const char *path, nw_parquet **opened)
{
    *opened = NULL;
    nw_file_head head;
    /* This leaves a pipe alone. Even to open it and close it again would disturb its writer. */
    NW_TRY(nw_read_head(path, &head));
    if (!nw_is_parquet((nw_text){head.bytes, head.size}))
        return NW_OK;
    nw_parquet *file = *opened = nw_alloc(1, sizeof *file);
    if (!file)
        return NW_FAILED;
    file->pages = (nw_parquet_pages){.input = {-1, path}, .allowance = nw_parquet_allowance(head.file_size)};
    NW_TRY(nw_open_regular(path, &file->pages.input.descriptor, &head.file_size));
    NW_TRY(nw_parquet_footer_read(&file->footer, file->pages.input, head.file_size));
    return list_columns(file);
}

void nw_parquet_close(nw_parquet *file)
{
    if (!file)
        return;
    if (file->pages.input.descriptor >= 0)
        close(file->pages.input.descriptor);
    for (int i = 0; i < file->column_count; i++)
        nw_parquet_column_free(&file->columns[i]);
    nw_parquet_footer_free(&file->footer);
    free(file->pages.packed.bytes);
    json_decref(file->names);
    nw_free(file->choices);
    nw_free(file);
}

const json_t *nw_parquet_columns(const nw_parquet *file)
{
    return file->names;
}

int64_t nw_parquet_position(const nw_parquet *file)
{
    const nw_parquet_footer *footer = &file->footer;
    if (file->rows_done >= footer->rows)
        return footer->file_size;
    return (int64_t)((double)footer->file_size * (double)file->rows_done / (double)footer->rows);
}

static bool is_among(const char *name, const char *const *names)
{
    while (*names && !nw_loosely_equal(nw_text_of(name), *names))
        names++;
    return *names != NULL;
}

/* `names` is for this node's children, and NULL takes them all. */
static nw_status choose_under(nw_parquet *file, int64_t index, const char *const *names,
                              const char *const *fields)
{
    const nw_parquet_node *nodes = file->footer.nodes, *node = &nodes[index];
    choice *chosen = &file->choices[index];
    chosen->first = file->column_count;
    if (node->kind == NW_NODE_LEAF) {
        if (file->column_count == MAX_CHOSEN)
            return nw_fail(NW_BAD_INPUT, "the columns to read have more than the limit of %d fields",
                           MAX_CHOSEN);
        file->columns[file->column_count++] = (nw_parquet_column){.pages = &file->pages, .leaf = node};
    }
    bool has_match = false;
    for (int64_t i = index + 1; names && i < node->end; i = nodes[i].end)
        has_match |= is_among(nodes[i].name, names);
    int64_t *link = &chosen->first_chosen;
    for (int64_t i = index + 1; i < node->end; i = nodes[i].end) {
        /* A struct without a wanted field keeps its first, so that the caller sees that it is there. */
        if (names && !is_among(nodes[i].name, names) && (has_match || index == 0 || i > index + 1))
            continue;
        bool is_plain_struct = nodes[i].kind == NW_NODE_STRUCT && node->kind != NW_NODE_MAP;
        NW_TRY(choose_under(file, i, is_plain_struct ? fields : NULL, fields));
        if (file->choices[i].first == file->choices[i].end)
            return nw_parquet_damage("a struct has no fields");
        *link = i;
        link = &file->choices[i].next_chosen;
    }
    chosen->end = file->column_count;
    return NW_OK;
}

nw_status nw_parquet_choose(nw_parquet *file, const char *const *columns, const char *const *fields)
{
    return choose_under(file, 0, columns, fields);
}

static nw_status count_in_row(nw_parquet *file, int64_t values, int64_t bytes)
{
    file->row_values += values;
    file->row_bytes += bytes;
    if (file->row_values > file->most_values)
        return nw_fail(NW_BAD_INPUT, "the record has more than the limit of %" PRId64 " values; split it",
                       file->most_values);
    if (file->row_bytes > file->most_bytes)
        return nw_fail(NW_BAD_INPUT, "the record is longer than the limit of %" PRId64 " MiB; split it",
                       file->most_bytes >> 20);
    NW_TRY(nw_text_memory_take_record(file->pages.memory, file->row_bytes, file->row_values));
    return nw_parquet_spend(&file->pages, values * VALUE_BYTES + bytes);
}

/* `datasets` and DuckDB keep values of mixed shapes as JSON text. */
static nw_status parse_json(nw_parquet *file, nw_text text, json_t **value)
{
    text = nw_text_slice(text, nw_skip_space(text, 0), text.size);
    nw_json_scan scan = {.value_limit = file->most_values};
    NW_TRY(nw_json_scan_more(&scan, text));
    NW_TRY(count_in_row(file, scan.values, 0));
    json_error_t error;
    *value = nw_json_load(text, JSON_DECODE_ANY | JSON_ALLOW_NUL | JSON_DECODE_INT_AS_REAL,
                          NW_ODD_NUMBERS_NULL, NULL, &error);
    return *value ? NW_OK : nw_fail(NW_BAD_INPUT, "a value of type JSON is not valid (%s)", error.text);
}

static nw_status read_leaf(nw_parquet *file, nw_parquet_column *column, int repetition, json_t **value)
{
    const nw_parquet_node *leaf = column->leaf;
    nw_parquet_value found = {0};
    NW_TRY(nw_parquet_column_take(column, leaf->definition, repetition, &found));
    if (!nw_parquet_decodes(leaf->type))
        return made(*value = json_true());
    if (leaf->type != NW_PARQUET_BYTES)
        return made(*value = isfinite(found.number) ? json_real(found.number) : json_null());
    NW_TRY(count_in_row(file, 0, found.bytes.size));
    int64_t valid = nw_utf8_valid_size(found.bytes);
    if (valid < found.bytes.size)
        return nw_fail(NW_BAD_INPUT, "\"%s\" is not UTF-8 at its byte %" PRId64 "; is this really text?",
                       leaf->name, valid);
    if (leaf->is_json)
        return parse_json(file, found.bytes, value);
    return made(*value = json_stringn_nocheck(found.bytes.bytes, (size_t)found.bytes.size));
}

static nw_status map_to_object(const nw_parquet_node *pair, json_t **value)
{
    json_t *pairs = *value, *object = *value = json_object();
    nw_status status = made(object);
    for (size_t i = 0; i < json_array_size(pairs) && pair->child_count == 2 && status == NW_OK; i++) {
        const json_t *both = json_array_get(pairs, i);
        json_t *item = json_object_get(both, pair[2].name);
        if (item)
            status = stored(json_object_set(object, nw_field_string(both, pair[1].name), item));
    }
    json_decref(pairs);
    return status;
}

/* In both, `repetition` is the level that the node's first entries must have, and *value is the caller's to
 * free, after a failure too. */
static nw_status read_field(nw_parquet *file, int64_t index, int repetition, json_t **value);

static nw_status read_present(nw_parquet *file, int64_t index, int repetition, json_t **value)
{
    const nw_parquet_node *nodes = file->footer.nodes, *node = &nodes[index];
    if (node->kind == NW_NODE_WRAPPER || node->kind == NW_NODE_MAP) {
        NW_TRY(read_field(file, index + 1, repetition, value));
        return node->kind == NW_NODE_MAP ? map_to_object(node + 1, value) : NW_OK;
    }
    NW_TRY(count_in_row(file, 1, 0));
    if (node->kind == NW_NODE_LEAF)
        return read_leaf(file, &file->columns[file->choices[index].first], repetition, value);
    NW_TRY(made(*value = json_object()));
    for (int64_t i = file->choices[index].first_chosen; i > 0; i = file->choices[i].next_chosen) {
        json_t *field = NULL;
        nw_status status = read_field(file, i, repetition, &field);
        if (status == NW_OK)
            status = stored(json_object_set_nocheck(*value, nodes[i].name, field));
        json_decref(field);
        NW_TRY(status);
    }
    return NW_OK;
}

static nw_status read_field(nw_parquet *file, int64_t index, int repetition, json_t **value)
{
    const nw_parquet_node *node = &file->footer.nodes[index];
    const choice *chosen = &file->choices[index];
    nw_parquet_column *guide = &file->columns[chosen->first];
    NW_TRY(nw_parquet_column_peek(guide));
    if ((node->is_optional || node->is_repeated) && guide->definition < node->definition) {
        for (int i = chosen->first; i < chosen->end; i++)
            NW_TRY(nw_parquet_column_take(&file->columns[i], node->definition - 1, repetition, NULL));
        NW_TRY(count_in_row(file, 1, 0));
        return made(*value = node->is_repeated ? json_array() : json_null());
    }
    if (!node->is_repeated)
        return read_present(file, index, repetition, value);
    NW_TRY(count_in_row(file, 1, 0));
    NW_TRY(made(*value = json_array()));
    do {
        json_t *item = NULL;
        nw_status status = read_present(file, index, repetition, &item);
        if (status == NW_OK)
            status = stored(json_array_append(*value, item));
        json_decref(item);
        NW_TRY(status);
        NW_TRY(nw_parquet_column_peek(guide));
        repetition = node->repetition;
    } while (guide->has_entry && guide->repetition == repetition);
    return NW_OK;
}

/* Leaves `left_in_group` 0 at the end of the file. */
static nw_status find_rows(nw_parquet *file)
{
    while (file->left_in_group == 0) {
        for (int i = 0; i < file->column_count; i++) {
            NW_TRY(nw_parquet_column_peek(&file->columns[i]));
            if (file->columns[i].has_entry)
                return nw_parquet_damage("a column has more rows than its row group");
        }
        if (file->footer.groups_left == 0)
            break;
        NW_TRY(nw_parquet_next_group(&file->footer, &file->left_in_group));
        for (nw_parquet_column *column = file->columns; column < file->columns + file->column_count; column++)
            nw_parquet_column_start(column, file->footer.chunks[column->leaf - file->footer.nodes]);
    }
    return NW_OK;
}

nw_status nw_parquet_row(nw_parquet *file, nw_text_memory *memory, int64_t most_bytes, int64_t most_values,
                         json_t **row)
{
    *row = NULL;
    file->pages.memory = memory;
    NW_TRY(find_rows(file));
    if (file->left_in_group == 0)
        return NW_OK;
    file->left_in_group--;
    file->rows_done++;
    file->most_bytes = most_bytes;
    file->most_values = most_values;
    file->row_bytes = file->row_values = 0;
    nw_status status = read_present(file, 0, 0, row);
    if (status != NW_OK) {
        json_decref(*row);
        *row = NULL;
    }
    return status;
}
