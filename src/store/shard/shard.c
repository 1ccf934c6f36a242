#include "store/shard/shard.h"

#include "base/hash.h"
#include "base/memory.h"
#include "parse/bounded_json.h"
#include "store/store.h"

static nw_array as_stored(const char *owner, const nw_tensor_array *array)
{
    return (nw_array){owner, array->name, array->type, array->rows, array->columns};
}

nw_array nw_plain_array(const nw_entry *entry)
{
    if (!entry->is_weight)
        return (nw_array){entry->name, "bytes", NW_BYTES, nw_entry_bytes(entry), 0};
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    nw_layout_arrays(&entry->layout, arrays);
    return as_stored(entry->name, &arrays[0]);
}

nw_array nw_side_file_array(const char *name, int64_t size)
{
    return (nw_array){name, "file", NW_BYTES, size, 0};
}

enum { RECORD_BYTES = 200 }; /* in the manifest, besides the name */

int64_t nw_store_entry_bytes(const nw_entry *entry)
{
    int64_t bytes = RECORD_BYTES + (int64_t)strlen(entry->name);
    if (nw_entry_is_plain(entry)) {
        const nw_array plain = nw_plain_array(entry);
        return bytes + nw_array_file_bytes(&plain);
    }
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_layout_arrays(&entry->layout, arrays); i < count; i++) {
        const nw_array stored = as_stored(entry->name, &arrays[i]);
        bytes += arrays[i].name ? nw_array_file_bytes(&stored) : 0;
    }
    return bytes;
}

int64_t nw_store_side_file_bytes(const char *name, int64_t size)
{
    const nw_array array = nw_side_file_array(name, size);
    return RECORD_BYTES + (int64_t)strlen(name) + nw_array_file_bytes(&array);
}

static nw_status supply_bytes(void *context, int64_t offset, int64_t size, void *bytes)
{
    memcpy(bytes, (const uint8_t *)context + offset, (size_t)size);
    return NW_OK;
}

typedef struct {
    nw_dtype dtype;
    const float *values;
} narrowing;

static nw_status supply_narrowed(void *context, int64_t offset, int64_t size, void *bytes)
{
    const narrowing *from = context;
    const int64_t element_bytes = nw_dtype_bytes(from->dtype);
    nw_narrow(from->dtype, from->values + offset / element_bytes, size / element_bytes, bytes);
    return NW_OK;
}

nw_status nw_shard_write_array(nw_container *container, const nw_array *array, const void *bytes)
{
    return nw_container_write(container, array, supply_bytes, (void *)bytes);
}

nw_status nw_shard_write_tensor(nw_container *container, const char *name, const nw_tensor *tensor)
{
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_layout_arrays(&tensor->layout, arrays); i < count; i++) {
        const nw_array stored = as_stored(name, &arrays[i]);
        const void *data = nw_array_data(tensor, &arrays[i]);
        if (arrays[i].name && arrays[i].widened)
            NW_TRY(nw_container_write(container, &stored, supply_narrowed,
                                      &(narrowing){(nw_dtype)stored.type, data}));
        else if (arrays[i].name)
            NW_TRY(nw_shard_write_array(container, &stored, data));
    }
    return NW_OK;
}

/* Fills `wanted`, an array in memory, from byte `offset` of `stored` on. */
static nw_status read_array(nw_array_reader *read, void *context, const nw_array *stored, int64_t offset,
                            const nw_tensor_array *wanted, void *data)
{
    int64_t size = nw_array_stored_bytes(wanted);
    if (!wanted->widened)
        return read(context, stored, offset, size, data);
    void *narrow = nw_alloc(size, 1);
    nw_status status = narrow ? read(context, stored, offset, size, narrow) : NW_FAILED;
    if (status == NW_OK)
        nw_widen((nw_dtype)wanted->type, narrow, nw_array_elements(wanted), data);
    nw_free(narrow);
    return status;
}

nw_status nw_read_rows_of_arrays(nw_array_reader *read, void *context, const nw_entry *entry, int64_t first,
                                 int64_t count, nw_tensor *tensor)
{
    const int64_t rows = entry->layout.rows;
    if (first < 0 || count < 1 || count > rows - first ||
        (count < rows && !nw_layout_has_even_rows(&entry->layout)))
        return nw_fail(NW_BAD_INPUT, "tensor %s (%s) cannot give %lld rows from row %lld", entry->name,
                       nw_encoding_name(entry->layout.encoding), (long long)count, (long long)first);
    nw_layout layout = entry->layout;
    layout.rows = count;
    NW_TRY(nw_tensor_alloc(tensor, &layout));
    nw_tensor_array whole[NW_TENSOR_PARTS], wanted[NW_TENSOR_PARTS];
    nw_layout_arrays(&entry->layout, whole);
    nw_status status = NW_OK;
    for (int i = 0, arrays = nw_layout_arrays(&layout, wanted); status == NW_OK && i < arrays; i++) {
        const nw_array stored = as_stored(entry->name, &whole[i]);
        int64_t offset = whole[i].split == NW_EVEN_ROWS ? nw_array_stored_bytes(&whole[i]) / rows * first : 0;
        if (stored.part)
            status =
                read_array(read, context, &stored, offset, &wanted[i], nw_array_data(tensor, &wanted[i]));
    }
    if (status != NW_OK)
        nw_tensor_free(tensor);
    return status;
}

static nw_status read_from_container(void *context, const nw_array *array, int64_t offset, int64_t size,
                                     void *bytes)
{
    return nw_container_read(context, array, offset, size, bytes);
}

nw_status nw_shard_read_rows(nw_container *container, const nw_entry *entry, int64_t first, int64_t count,
                             nw_tensor *tensor)
{
    return nw_read_rows_of_arrays(read_from_container, container, entry, first, count, tensor);
}

nw_status nw_shard_check(const char *folder, const json_t *record, bool by_hash)
{
    nw_path path = nw_path_join(folder, nw_field_string(record, "file"));
    nw_path_facts facts;
    NW_TRY(nw_path_inspect(path.text, &facts));
    const char *fault = NULL;
    if (facts.kind != NW_PATH_FILE) {
        fault = "is missing";
    } else if (facts.size != nw_json_count(json_object_get(record, "bytes"))) {
        fault = "is damaged: it is cut short or too long";
    } else if (by_hash) {
        uint64_t hash = 0;
        NW_TRY(nw_hash_file(path.text, &hash, NULL));
        if (strcmp(nw_hash_hex(hash).text, nw_field_string(record, "hash")) != 0)
            fault = "is damaged: its hash is not the manifest's";
    }
    if (fault)
        return nw_fail(NW_BAD_INPUT, "%s %s; run the command that made the store again to mend it", path.text,
                       fault);
    return NW_OK;
}

const json_t *nw_shard_find(const json_t *record, const char *list, const char *name)
{
    const json_t *items = json_object_get(record, list);
    for (size_t i = 0; i < json_array_size(items); i++)
        if (strcmp(nw_field_string(json_array_get(items, i), "name"), name) == 0)
            return json_array_get(items, i);
    return NULL;
}
