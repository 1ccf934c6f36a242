#include "store/shard/shard.h"

#include "base/hash.h"
#include "base/memory.h"
#include "parse/bounded_json.h"

/* An array of a tensor, and where it lies in memory. */
typedef struct {
    nw_array array;
    void *bytes;
    bool widened; /* bf16 at rest, f32 in memory */
} part;

nw_array nw_plain_array(const nw_entry *entry)
{
    if (!entry->is_weight)
        return (nw_array){entry->name, "bytes", NW_BYTES, nw_entry_bytes(entry), 0};
    return (nw_array){entry->name, "values", (int)entry->layout.dtype, entry->shape[0],
                      entry->rank == 2 ? entry->shape[1] : 0};
}

nw_array nw_side_file_array(const char *name, int64_t size)
{
    return (nw_array){name, "file", NW_BYTES, size, 0};
}

static int list_parts(const char *name, const nw_tensor *tensor, part parts[NW_TENSOR_PARTS])
{
    const nw_layout *layout = &tensor->layout;
    if (layout->encoding == NW_DENSE) {
        nw_entry entry = nw_entry_from_layout(name, layout);
        parts[0] = (part){nw_plain_array(&entry), tensor->values, false};
        return 1;
    }
    if (layout->encoding == NW_SPARSE) {
        parts[0] =
            (part){{name, "mask", NW_BYTES, layout->rows, nw_mask_row_bytes(layout)}, tensor->mask, false};
        parts[1] = (part){{name, "values", (int)layout->dtype, layout->kept, 0}, tensor->values, false};
        return 2;
    }
    int64_t row_bytes = nw_index_row_bytes(layout);
    parts[0] =
        (part){{name, "indices", NW_BYTES, row_bytes ? layout->rows : 0, row_bytes}, tensor->indices, false};
    parts[1] = (part){{name, "codebook", NW_BF16, layout->centroids, layout->dim}, tensor->codebook, true};
    parts[2] = (part){{name, "column_scales", NW_BF16, layout->columns, 0}, tensor->column_scales, true};
    parts[3] = (part){{name, "row_scales", NW_BF16, layout->rows, 0}, tensor->row_scales, true};
    return 4;
}

static nw_status supply_bytes(void *context, int64_t offset, int64_t size, void *bytes)
{
    memcpy(bytes, (const uint8_t *)context + offset, (size_t)size);
    return NW_OK;
}

static nw_status supply_narrowed(void *context, int64_t offset, int64_t size, void *bytes)
{
    nw_narrow(NW_BF16, (const float *)context + offset / 2, size / 2, bytes);
    return NW_OK;
}

nw_status nw_shard_write_array(nw_container *container, const nw_array *array, const void *bytes)
{
    return nw_container_write(container, array, supply_bytes, (void *)bytes);
}

nw_status nw_shard_write_tensor(nw_container *container, const char *name, const nw_tensor *tensor)
{
    part parts[NW_TENSOR_PARTS];
    int count = list_parts(name, tensor, parts);
    for (int i = 0; i < count; i++)
        NW_TRY(nw_container_write(container, &parts[i].array,
                                  parts[i].widened ? supply_narrowed : supply_bytes, parts[i].bytes));
    return NW_OK;
}

static nw_status read_part(nw_container *container, const part *piece)
{
    int64_t size = nw_array_bytes(&piece->array);
    if (!piece->widened)
        return nw_container_read(container, &piece->array, 0, size, piece->bytes);
    void *narrow = nw_alloc(size, 1);
    nw_status status = narrow ? nw_container_read(container, &piece->array, 0, size, narrow) : NW_FAILED;
    if (status == NW_OK)
        nw_widen(NW_BF16, narrow, size / 2, piece->bytes);
    nw_free(narrow);
    return status;
}

nw_status nw_shard_read_tensor(nw_container *container, const nw_entry *entry, nw_tensor *tensor)
{
    NW_TRY(nw_tensor_alloc(tensor, &entry->layout));
    part parts[NW_TENSOR_PARTS];
    int count = list_parts(entry->name, tensor, parts);
    nw_status status = NW_OK;
    for (int i = 0; status == NW_OK && i < count; i++)
        status = read_part(container, &parts[i]);
    if (status != NW_OK)
        nw_tensor_free(tensor);
    return status;
}

nw_status nw_shard_check(const char *folder, const json_t *record, bool by_hash)
{
    nw_path path = nw_path_join(folder, nw_field_string(record, "file"));
    int64_t size = nw_file_size(path.text);
    const char *fault = NULL;
    if (size < 0) {
        fault = "is missing";
    } else if (size != nw_json_count(json_object_get(record, "bytes"))) {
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
