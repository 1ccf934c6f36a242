#include "text/parquet/footer.h"

#include <stdlib.h>
#include <string.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "parse/unicode.h"

enum { MAGIC_BYTES = 4, TAIL_BYTES = 8, MAX_NODES = 1 << 16, MAX_DEPTH = 32 };

/* The ids of the fields of parquet.thrift, and the values of its enums. */
enum { FILE_SCHEMA = 2, FILE_GROUPS = 4, FILE_ENCRYPTION = 8 };
enum { NODE_TYPE = 1, NODE_REPETITION = 3, NODE_NAME, NODE_CHILDREN, NODE_CONVERTED, NODE_LOGICAL = 10 };
enum { GROUP_CHUNKS = 1, GROUP_ROWS = 3 };
enum { CHUNK_FILE = 1, CHUNK_META = 3 };
enum { META_TYPE = 1, META_CODEC = 4, META_VALUES, META_BYTES = 7, META_DATA = 9, META_DICTIONARY = 11 };
enum { OPTIONAL = 1, REPEATED };
enum { CONVERTED_MAP = 1, CONVERTED_LIST = 3, CONVERTED_JSON = 19 };
enum { LOGICAL_MAP = 2, LOGICAL_LIST, LOGICAL_JSON = 12 };

static nw_status refuse_encrypted(void)
{
    return nw_fail(NW_BAD_INPUT, "the Parquet file is encrypted; write a copy without encryption");
}

static nw_status read_node(nw_thrift *thrift, nw_parquet_node *node)
{
    int64_t numbers[NODE_CONVERTED + 1] = {[NODE_TYPE] = -1}, logical[LOGICAL_JSON + 1] = {0};
    *node = (nw_parquet_node){0};
    for (nw_thrift_field field = {0}; nw_thrift_next(thrift, &field);) {
        if (field.id == NODE_NAME)
            nw_thrift_string(thrift, field, node->name, sizeof node->name);
        else if (field.id == NODE_LOGICAL)
            nw_thrift_numbers(thrift, field, logical, NW_COUNT(logical));
        else if (field.id <= NODE_CONVERTED)
            numbers[field.id] = nw_thrift_integer(thrift, field);
        else
            nw_thrift_skip(thrift, field);
    }
    node->name[nw_utf8_valid_size(nw_text_of(node->name))] = '\0';
    node->type = numbers[NODE_TYPE];
    node->child_count = numbers[NODE_CHILDREN];
    node->is_repeated = numbers[NODE_REPETITION] == REPEATED;
    node->is_optional = numbers[NODE_REPETITION] == OPTIONAL;
    node->is_json = numbers[NODE_CONVERTED] == CONVERTED_JSON || logical[LOGICAL_JSON];
    if (node->child_count <= 0 && node->type >= 0)
        node->kind = NW_NODE_LEAF;
    else if (numbers[NODE_CONVERTED] == CONVERTED_LIST || logical[LOGICAL_LIST])
        node->kind = NW_NODE_WRAPPER;
    else if (numbers[NODE_CONVERTED] == CONVERTED_MAP || logical[LOGICAL_MAP])
        node->kind = NW_NODE_MAP;
    else
        node->kind = NW_NODE_STRUCT;
    return thrift->status;
}

/* In the lists of older writers, the repeated node is itself the element. These are the format's rules. */
static bool wraps_element(const nw_parquet_node *list, const nw_parquet_node *repeated)
{
    size_t size = strlen(list->name);
    bool is_tuple =
        strncmp(repeated->name, list->name, size) == 0 && strcmp(repeated->name + size, "_tuple") == 0;
    return repeated->child_count == 1 && !repeated[1].is_repeated && !is_tuple &&
           strcmp(repeated->name, "array") != 0;
}

static nw_status link_children(nw_parquet_footer *footer, int64_t index, int depth)
{
    if (depth > MAX_DEPTH)
        return nw_fail(NW_BAD_INPUT, "the schema is nested deeper than the limit of %d levels", MAX_DEPTH);
    nw_parquet_node *node = &footer->nodes[index];
    node->end = index + 1;
    for (int64_t i = 0; i < node->child_count; i++) {
        if (node->end == footer->node_count)
            return nw_parquet_damage("its schema lacks fields");
        nw_parquet_node *child = &footer->nodes[node->end];
        child->definition = node->definition + (child->is_optional || child->is_repeated);
        child->repetition = node->repetition + child->is_repeated;
        NW_TRY(link_children(footer, node->end, depth + 1));
        node->end = child->end;
    }
    if (node->kind != NW_NODE_WRAPPER && node->kind != NW_NODE_MAP)
        return NW_OK;
    if (node->child_count != 1 || !node[1].is_repeated)
        node->kind = NW_NODE_STRUCT;
    else if (node->kind == NW_NODE_WRAPPER && wraps_element(node, node + 1))
        node[1].kind = NW_NODE_WRAPPER;
    return NW_OK;
}

static nw_status read_schema(nw_parquet_footer *footer, nw_thrift_field field)
{
    int64_t count = nw_thrift_structs(&footer->thrift, field);
    if (count > MAX_NODES)
        return nw_fail(NW_BAD_INPUT, "the schema has more than the limit of %d fields", MAX_NODES);
    for (footer->node_count = 0; footer->node_count < count; footer->node_count++) {
        NW_TRY(NW_RESERVE(footer, nodes, footer->node_count + 1));
        NW_TRY(read_node(&footer->thrift, &footer->nodes[footer->node_count]));
    }
    return footer->thrift.status;
}

static nw_status read_chunk(nw_parquet_footer *footer, int64_t leaf)
{
    nw_thrift *thrift = &footer->thrift;
    int64_t meta[META_DICTIONARY + 1] = {[META_TYPE] = -1};
    char other_file[2] = "";
    for (nw_thrift_field field = {0}; nw_thrift_next(thrift, &field);) {
        if (field.id == CHUNK_FILE)
            nw_thrift_string(thrift, field, other_file, sizeof other_file);
        else if (field.id == CHUNK_META)
            nw_thrift_numbers(thrift, field, meta, NW_COUNT(meta));
        else
            nw_thrift_skip(thrift, field);
    }
    NW_TRY(thrift->status);
    if (other_file[0])
        return nw_fail(NW_BAD_INPUT, "the Parquet file only describes other files; name those");
    if (meta[META_TYPE] != footer->nodes[leaf].type)
        return nw_parquet_damage("a column's type is not the schema's");
    footer->chunks[leaf] = (nw_parquet_chunk){0};
    if (meta[META_VALUES] == 0)
        return NW_OK;
    int64_t start = meta[META_DATA], size = meta[META_BYTES];
    if (meta[META_DICTIONARY] > 0)
        start = nw_min(start, meta[META_DICTIONARY]);
    if (meta[META_VALUES] < 0 || start < MAGIC_BYTES || size < 0 || size > footer->data_end - start)
        return nw_parquet_damage("a column lies outside the file");
    footer->chunks[leaf] = (nw_parquet_chunk){start, start + size, meta[META_CODEC], meta[META_VALUES]};
    return NW_OK;
}

static nw_status read_chunks(nw_parquet_footer *footer, nw_thrift_field field)
{
    int64_t left = nw_thrift_structs(&footer->thrift, field);
    NW_TRY(footer->thrift.status);
    for (int64_t i = 0; i < footer->node_count && left >= 0; i++)
        if (footer->nodes[i].kind == NW_NODE_LEAF && left-- > 0)
            NW_TRY(read_chunk(footer, i));
    return left == 0 ? NW_OK : nw_parquet_damage("a row group's columns are not the schema's");
}

nw_status nw_parquet_next_group(nw_parquet_footer *footer, int64_t *rows)
{
    nw_thrift *thrift = &footer->thrift;
    bool has_chunks = false;
    *rows = -1;
    footer->groups_left--;
    for (nw_thrift_field field = {0}; nw_thrift_next(thrift, &field);) {
        has_chunks |= field.id == GROUP_CHUNKS;
        if (field.id == GROUP_CHUNKS)
            NW_TRY(read_chunks(footer, field));
        else if (field.id == GROUP_ROWS)
            *rows = nw_thrift_integer(thrift, field);
        else
            nw_thrift_skip(thrift, field);
    }
    NW_TRY(thrift->status);
    return has_chunks && *rows >= 0 ? NW_OK : nw_parquet_damage("a row group lacks its columns or its rows");
}

/* Counts the rows, since some writers leave the footer's own total at 0. Leaves the reader at the first row
 * group. */
static nw_status check_groups(nw_parquet_footer *footer)
{
    const int64_t start = footer->thrift.at, groups = footer->groups_left;
    while (footer->groups_left > 0) {
        int64_t rows;
        NW_TRY(nw_parquet_next_group(footer, &rows));
        if (__builtin_add_overflow(footer->rows, rows, &footer->rows))
            return nw_parquet_damage("its row groups have too many rows");
    }
    footer->thrift.at = start;
    footer->groups_left = groups;
    return NW_OK;
}

static nw_status read_fields(nw_parquet_footer *footer)
{
    nw_thrift *thrift = &footer->thrift;
    nw_thrift_field groups = {0};
    int64_t groups_at = thrift->at;
    for (nw_thrift_field field = {0}; nw_thrift_next(thrift, &field);) {
        if (field.id == FILE_ENCRYPTION)
            return refuse_encrypted();
        if (field.id == FILE_GROUPS) {
            groups = field;
            groups_at = thrift->at;
        }
        if (field.id == FILE_SCHEMA)
            NW_TRY(read_schema(footer, field));
        else
            nw_thrift_skip(thrift, field);
    }
    thrift->at = groups_at;
    footer->groups_left = nw_thrift_structs(thrift, groups);
    return thrift->status;
}

nw_status nw_parquet_footer_read(nw_parquet_footer *footer, nw_parquet_input input, int64_t file_size)
{
    *footer = (nw_parquet_footer){.file_size = file_size};
    uint8_t tail[TAIL_BYTES] = {0};
    if (file_size >= MAGIC_BYTES + TAIL_BYTES)
        NW_TRY(nw_read_at(input.descriptor, input.path, tail, TAIL_BYTES, file_size - TAIL_BYTES));
    if (memcmp(tail + 4, "PARE", MAGIC_BYTES) == 0)
        return refuse_encrypted();
    if (memcmp(tail + 4, "PAR1", MAGIC_BYTES) != 0)
        return nw_fail(NW_BAD_INPUT, "the Parquet file is cut short, or still being written; fetch it again");
    int64_t size = tail[0] | tail[1] << 8 | tail[2] << 16 | (int64_t)tail[3] << 24;
    footer->data_end = file_size - TAIL_BYTES - size;
    if (footer->data_end < MAGIC_BYTES)
        return nw_parquet_damage("its footer is longer than the file");
    footer->thrift = (nw_thrift){.input = input, .at = footer->data_end, .end = file_size - TAIL_BYTES};
    NW_TRY(read_fields(footer));
    if (footer->node_count == 0)
        return nw_parquet_damage("it has no schema");
    footer->nodes[0].kind = NW_NODE_STRUCT;
    NW_TRY(link_children(footer, 0, 0));
    if (footer->nodes[0].end != footer->node_count)
        return nw_parquet_damage("its schema has stray fields");
    footer->chunks = nw_alloc(footer->node_count, sizeof *footer->chunks);
    return footer->chunks ? check_groups(footer) : NW_FAILED;
}

void nw_parquet_footer_free(nw_parquet_footer *footer)
{
    free(footer->nodes);
    nw_free(footer->chunks);
}
