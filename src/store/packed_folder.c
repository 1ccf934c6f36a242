#include "store/packed_folder.h"

#include <stdlib.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "parse/bounded_json.h"
#include "store/huggingface/folder.h"
#include "store/huggingface/quantization.h"
#include "store/shard/shard.h"

#define REMEDY "; fetch or export the folder again"

static nw_status read_quantization(const char *path, json_t **quantization)
{
    json_t *config = NULL;
    const nw_status status = nw_folder_read_config(path, &config);
    json_t *found = json_object_get(config, NW_QUANTIZATION_KEY);
    *quantization = nw_field_is(found, "quant_method", NW_PACKED_METHOD) ? json_incref(found) : NULL;
    json_decref(config);
    return status == NW_BAD_INPUT ? NW_OK : status; /* the model refuses a faulty config */
}

nw_status nw_detect_packed_folder(const char *path, bool *is_packed)
{
    nw_path folder;
    json_t *quantization = NULL;
    nw_status status = nw_folder_locate(path, &folder);
    if (status == NW_OK)
        status = read_quantization(folder.text, &quantization);
    *is_packed = quantization != NULL;
    json_decref(quantization);
    return status == NW_BAD_INPUT ? NW_OK : status;
}

nw_status nw_packed_folder_open(const char *path, nw_packed_folder *folder)
{
    NW_TRY(read_quantization(path, &folder->quantization));
    if (!folder->quantization)
        return NW_OK;
    folder->path = nw_path_join("", path);
    const int64_t version = nw_json_count(json_object_get(folder->quantization, "format_version"));
    if (version > NW_PACKED_FOLDER_VERSION)
        return nw_fail(NW_BAD_INPUT,
                       "%s is a packed folder of format version %lld, and this nowag reads up to %d; use a "
                       "newer one",
                       path, (long long)version, NW_PACKED_FOLDER_VERSION);
    if (version < 1)
        return nw_fail(NW_BAD_INPUT, "%s: its " NW_QUANTIZATION_KEY " lacks a format_version" REMEDY, path);
    return NW_OK;
}

void nw_packed_folder_close(nw_packed_folder *folder)
{
    json_decref(folder->quantization);
    json_decref(folder->manifest);
    nw_entries_free(&folder->arrays);
    folder->quantization = folder->manifest = NULL;
}

/* The first array has the matrix's own name, so that a loader that knows nothing of us stops at its shape. */
static nw_entry_name array_name(const nw_entry *matrix, const char *part)
{
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    nw_layout_arrays(&matrix->layout, arrays);
    const bool is_first = strcmp(part, arrays[0].name) == 0;
    nw_entry_name name;
    (void)snprintf(name.text, sizeof name.text, "%s%s%s", matrix->name, is_first ? "" : ".",
                   is_first ? "" : part);
    return name;
}

static nw_status add_array_entry(nw_entries *entries, const nw_entry *matrix, const nw_tensor_array *array,
                                 const char *file_name)
{
    const char *type = array->type == NW_BYTES ? "U8" : nw_element_of((nw_dtype)array->type)->name;
    const bool has_empty_rows = array->split == NW_EVEN_ROWS && array->rows == 0;
    const json_int_t rows = has_empty_rows ? matrix->layout.rows : array->rows;
    json_t *header = array->columns || has_empty_rows
                         ? json_pack("{ss s[II]}", "dtype", type, "shape", rows, (json_int_t)array->columns)
                         : json_pack("{ss s[I]}", "dtype", type, "shape", rows);
    const nw_entry_name name = array_name(matrix, array->name);
    nw_entry entry;
    const nw_status status = header ? nw_entry_from_header(name.text, header, file_name, &entry)
                                    : nw_fail(NW_FAILED, "out of memory");
    json_decref(header);
    return status == NW_OK ? nw_entries_add(entries, &entry, file_name) : status;
}

nw_status nw_array_entries_add(nw_entries *entries, const nw_entry *matrix, const char *file_name)
{
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_layout_arrays(&matrix->layout, arrays); i < count; i++)
        NW_TRY(arrays[i].name ? add_array_entry(entries, matrix, &arrays[i], file_name) : NW_OK);
    return NW_OK;
}

const nw_entry *nw_matrix_of_array(const nw_source *source, const char *name, int *part)
{
    const nw_entry *matrix = nw_source_find(source, name);
    const char *dot = strrchr(name, '.');
    *part = 0;
    if (matrix || !dot)
        return matrix && !nw_entry_is_plain(matrix) ? matrix : NULL;
    nw_entry_name owner;
    (void)snprintf(owner.text, sizeof owner.text, "%.*s", (int)(dot - name), name);
    matrix = nw_source_find(source, owner.text);
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (const int count = matrix ? nw_layout_arrays(&matrix->layout, arrays) : 0; ++*part < count;)
        if (arrays[*part].name && strcmp(arrays[*part].name, dot + 1) == 0)
            return matrix;
    return NULL;
}

static nw_short_text header_text(const nw_entry *array)
{
    nw_short_text text;
    if (array->rank == 2)
        (void)snprintf(text.text, sizeof text.text, "%s [%lld, %lld]", array->element->name,
                       (long long)array->shape[0], (long long)array->shape[1]);
    else if (array->rank == 1)
        (void)snprintf(text.text, sizeof text.text, "%s [%lld]", array->element->name,
                       (long long)array->shape[0]);
    else
        (void)snprintf(text.text, sizeof text.text, "%s of rank %d", array->element->name, array->rank);
    return text;
}

/* is_taken[folder's arrays] */
static nw_status take_array(const nw_packed_folder *folder, const nw_entry *wanted, bool *is_taken)
{
    const char *path = folder->path.text;
    const nw_entry *found = nw_entries_find(&folder->arrays, wanted->name);
    if (!found)
        return nw_fail(NW_BAD_INPUT, "%s lacks tensor %s, which its config lists" REMEDY, path, wanted->name);
    if (is_taken[found - folder->arrays.items])
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s is listed twice" REMEDY, path, wanted->name);
    is_taken[found - folder->arrays.items] = true;
    if (found->element != wanted->element || found->rank != wanted->rank ||
        memcmp(found->shape, wanted->shape, (size_t)found->rank * sizeof *found->shape) != 0)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s is %s, and its layout calls for %s" REMEDY, path,
                       wanted->name, header_text(found).text, header_text(wanted).text);
    return NW_OK;
}

static nw_status add_matrix(const nw_packed_folder *folder, const json_t *record, bool *is_taken,
                            nw_entries *entries)
{
    const char *path = folder->path.text;
    nw_entry matrix;
    NW_TRY(nw_entry_from_record(record, path, &matrix));
    if (nw_entry_is_plain(&matrix))
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s has an impossible layout", path, matrix.name);
    nw_entries wanted = {0};
    nw_status status = nw_array_entries_add(&wanted, &matrix, path);
    for (int64_t i = 0; status == NW_OK && i < wanted.count; i++)
        status = take_array(folder, &wanted.items[i], is_taken);
    nw_entries_free(&wanted);
    NW_TRY(status);
    const nw_entry *first = nw_entries_find(&folder->arrays, matrix.name);
    matrix.file = first->file;
    matrix.offset = first->offset;
    return nw_entries_add(entries, &matrix, path);
}

static nw_status refuse_list(const nw_packed_folder *folder)
{
    return nw_fail(NW_BAD_INPUT,
                   "%s: its " NW_QUANTIZATION_KEY " lacks a list of matrices, each with its names" REMEDY,
                   folder->path.text);
}

static nw_status add_group(const nw_packed_folder *folder, json_t *group, bool *is_taken, nw_entries *entries)
{
    const json_t *names = json_object_get(group, "names");
    if (!json_is_array(names))
        return refuse_list(folder);
    json_t *record = json_copy(group);
    nw_status status = NW_OK;
    for (size_t i = 0; status == NW_OK && i < json_array_size(names); i++)
        status = json_object_set(record, "name", json_array_get(names, i)) == 0
                     ? add_matrix(folder, record, is_taken, entries)
                     : nw_fail(NW_FAILED, "out of memory");
    json_decref(record);
    return status;
}

/* The first part of the name that is a number, or -1 for a tensor outside the blocks. */
static int64_t block_by_name(const nw_packed_folder *folder, const char *name)
{
    const json_t *outside = json_object_get(folder->quantization, "outside_blocks");
    for (size_t i = 0; i < json_array_size(outside); i++)
        if (json_is_string(json_array_get(outside, i)) &&
            strcmp(json_string_value(json_array_get(outside, i)), name) == 0)
            return -1;
    for (const char *dot = strchr(name, '.'); dot; dot = strchr(dot + 1, '.')) {
        const size_t digits = strspn(dot + 1, "0123456789");
        if (digits > 0 && dot[1 + digits] == '.') {
            const int64_t block = strtoll(dot + 1, NULL, 10);
            return block < NW_MAX_STORE_BLOCKS ? block : -1;
        }
    }
    return -1;
}

static nw_status make_manifest(nw_packed_folder *folder, const nw_entries *entries)
{
    int64_t blocks = nw_json_count(json_object_get(folder->quantization, "blocks"));
    if (blocks < 1 || blocks > NW_MAX_STORE_BLOCKS) {
        blocks = 0;
        for (const nw_entry *entry = entries->items; entry < entries->items + entries->count; entry++)
            if (!nw_entry_is_plain(entry))
                blocks = nw_max(blocks, block_by_name(folder, entry->name) + 1);
    }
    json_t *settings = json_object_get(folder->quantization, "settings");
    folder->manifest =
        json_pack("{sO sb sI so}", "format_version", json_object_get(folder->quantization, "format_version"),
                  "complete", true, "blocks", (json_int_t)blocks, "settings",
                  json_is_object(settings) ? json_incref(settings) : json_object());
    return folder->manifest ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

nw_status nw_packed_folder_attach(nw_packed_folder *folder, nw_entries *entries)
{
    const json_t *groups = json_object_get(folder->quantization, "matrices");
    if (json_array_size(groups) == 0)
        return refuse_list(folder);
    folder->arrays = *entries;
    *entries = (nw_entries){0};
    bool *is_taken = nw_alloc(folder->arrays.count + 1, sizeof *is_taken);
    nw_status status = is_taken ? NW_OK : NW_FAILED;
    for (size_t i = 0; status == NW_OK && i < json_array_size(groups); i++)
        status = add_group(folder, json_array_get(groups, i), is_taken, entries);
    for (int64_t i = 0; status == NW_OK && i < folder->arrays.count; i++)
        if (!is_taken[i])
            status = nw_entries_add(entries, &folder->arrays.items[i], folder->path.text);
    nw_free(is_taken);
    NW_TRY(status);
    json_object_del(folder->quantization, "matrices");
    NW_TRY(nw_entries_sort(entries, folder->path.text));
    return make_manifest(folder, entries);
}

int nw_packed_folder_arrays(const nw_packed_folder *folder, const nw_entry *matrix,
                            const nw_entry *arrays[NW_TENSOR_PARTS])
{
    nw_tensor_array parts[NW_TENSOR_PARTS];
    int found = 0;
    for (int i = 0, count = nw_layout_arrays(&matrix->layout, parts); i < count; i++)
        if (parts[i].name)
            arrays[found++] = nw_entries_find(&folder->arrays, array_name(matrix, parts[i].name).text);
    return found;
}

typedef struct {
    const nw_packed_folder *folder;
    nw_file_reader reader;
    const nw_entry *matrix;
} reading;

static nw_status read_array(void *context, const nw_array *array, int64_t offset, int64_t size, void *bytes)
{
    const reading *from = context;
    const nw_entry *found =
        nw_entries_find(&from->folder->arrays, array_name(from->matrix, array->part).text);
    return from->reader.read(from->reader.context, found->file, found->offset + offset, size, bytes);
}

nw_status nw_packed_folder_read_rows(const nw_packed_folder *folder, nw_file_reader reader,
                                     const nw_entry *matrix, int64_t first, int64_t count, nw_tensor *tensor)
{
    return nw_read_rows_of_arrays(read_array, &(reading){folder, reader, matrix}, matrix, first, count,
                                  tensor);
}

static nw_status read_notes_file(const nw_packed_folder *folder, json_t **notes)
{
    const nw_path path = nw_path_join(folder->path.text, NW_NOTES_NAME);
    bool exists = false;
    NW_TRY(nw_path_exists(path.text, &exists));
    const nw_status status =
        exists ? nw_json_read_object(path.text, NW_MAX_MANIFEST_BYTES, NW_MAX_MANIFEST_VALUES, notes) : NW_OK;
    if (status == NW_BAD_INPUT)
        nw_set_message("%s; fetch it again, or remove it, since no weight depends on it", nw_message());
    return status;
}

nw_status nw_packed_folder_read_notes(const nw_source *source, json_t **notes)
{
    const nw_packed_folder *folder = nw_source_packed_folder(source);
    json_t *written = NULL;
    *notes = NULL;
    if (!folder)
        return NW_OK;
    NW_TRY(read_notes_file(folder, &written));
    /* Fine-tuning asks the notes whether a store was refined. */
    const bool is_refined = nw_field_flag(json_object_get(folder->manifest, "settings"), "refine", false);
    json_t *found = json_object();
    bool failed = !found;
    for (int64_t i = 0; !failed && i < nw_source_count(source); i++) {
        const nw_entry *entry = nw_source_entry(source, i);
        json_t *own = json_object_get(written, entry->name);
        if (json_is_object(own) && entry->is_weight)
            failed = json_object_set(found, entry->name, own) != 0;
        else if (!nw_entry_is_plain(entry))
            failed =
                json_object_set_new(found, entry->name,
                                    is_refined ? json_pack("{sb}", "refined", true) : json_object()) != 0;
    }
    json_decref(written);
    *notes = failed ? NULL : json_incref(found);
    json_decref(found);
    return failed ? nw_fail(NW_FAILED, "out of memory") : NW_OK;
}

typedef struct {
    int64_t block;
    const nw_entry *entry;
} placed_entry;

static int by_block_and_name(const void *first, const void *second)
{
    const placed_entry *one = first, *other = second;
    if (one->block != other->block)
        return one->block < other->block ? -1 : 1;
    return strverscmp(one->entry->name, other->entry->name);
}

nw_status nw_packed_folder_visit_records(const nw_source *source, nw_record_visitor *visit, void *context)
{
    const nw_packed_folder *folder = nw_source_packed_folder(source);
    const int64_t count = nw_source_count(source),
                  blocks = nw_json_count(json_object_get(folder->manifest, "blocks"));
    placed_entry *order = nw_alloc(count + 1, sizeof *order);
    if (!order)
        return NW_FAILED;
    for (int64_t i = 0; i < count; i++) {
        const int64_t block = block_by_name(folder, nw_source_entry(source, i)->name);
        order[i] = (placed_entry){block < 0 ? blocks : nw_min(block, blocks), nw_source_entry(source, i)};
    }
    qsort(order, (size_t)count, sizeof *order, by_block_and_name);
    json_t *notes = NULL;
    nw_status status = nw_packed_folder_read_notes(source, &notes);
    for (int64_t i = 0; status == NW_OK && i < count; i++) {
        json_t *record = nw_entry_record(order[i].entry, json_object_get(notes, order[i].entry->name));
        status = record ? visit(context, order[i].block, record) : nw_fail(NW_FAILED, "out of memory");
        json_decref(record);
    }
    json_decref(notes);
    nw_free(order);
    return status;
}

nw_status nw_packed_folder_bytes(const nw_packed_folder *folder, int64_t *bytes)
{
    static const char *const others[] = {"*.safetensors", NW_INDEX_NAME, NW_CARD_NAME, NULL};
    nw_names names;
    *bytes = 0;
    nw_status status = nw_folder_list(folder->path.text, &names);
    for (int64_t i = 0; status == NW_OK && i < names.count; i++) {
        const char *name = names.items[i];
        int64_t size = 0;
        if (nw_name_matches(name, others) || nw_is_side_file(name) || nw_is_record_file(name))
            status = nw_path_size(nw_path_join(folder->path.text, name).text, &size);
        *bytes += size;
    }
    nw_names_free(&names);
    return status;
}
