#include "store/entry.h"

#include <stdlib.h>

#include "base/numbers.h"
#include "parse/bounded_json.h"

/* The first three are in the order of nw_dtype. */
static const nw_element elements[] = {
    {"F32", 32},        {"F16", 16},        {"BF16", 16},   {"F64", 64},    {"C64", 64},    {"BOOL", 8},
    {"U8", 8},          {"I8", 8},          {"U16", 16},    {"I16", 16},    {"U32", 32},    {"I32", 32},
    {"U64", 64},        {"I64", 64},        {"F8_E4M3", 8}, {"F8_E5M2", 8}, {"F8_E8M0", 8}, {"F4", 4},
    {"F8_E4M3FNUZ", 8}, {"F8_E5M2FNUZ", 8}, {"F6_E2M3", 6}, {"F6_E3M2", 6},
};

const nw_element *nw_element_of(nw_dtype dtype)
{
    return &elements[dtype];
}

int64_t nw_entry_bytes(const nw_entry *entry)
{
    return entry->elements * entry->element->bits / 8;
}

int64_t nw_entry_stored_bytes(const nw_entry *entry)
{
    return entry->is_weight ? nw_layout_bytes(&entry->layout) : nw_entry_bytes(entry);
}

nw_entry nw_entry_from_layout(const char *name, const nw_layout *layout)
{
    nw_entry entry = {.name = name,
                      .layout = *layout,
                      .is_weight = true,
                      .element = nw_element_of(layout->dtype),
                      .elements = layout->rows * layout->columns};
    if (!layout->is_vector)
        entry.shape[entry.rank++] = layout->rows;
    entry.shape[entry.rank++] = layout->columns;
    return entry;
}

static nw_status read_shape(const json_t *shape, const char *file_name, nw_entry *entry)
{
    if (!json_is_array(shape) || json_array_size(shape) > NW_MAX_RANK)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s needs a shape within the limit of %d dimensions",
                       file_name, entry->name, NW_MAX_RANK);
    const int64_t most = ((int64_t)8 << NW_MAX_TENSOR_BYTES_LOG2) / entry->element->bits;
    entry->rank = (int)json_array_size(shape);
    entry->elements = 1;
    for (int axis = 0; axis < entry->rank; axis++) {
        int64_t side = nw_json_count(json_array_get(shape, (size_t)axis));
        if (side < 0 || side > most / nw_max(entry->elements, 1))
            return nw_fail(NW_BAD_INPUT,
                           "%s: the shape of tensor %s is impossible or over the limit of 2^%d bytes",
                           file_name, entry->name, NW_MAX_TENSOR_BYTES_LOG2);
        entry->shape[axis] = side;
        entry->elements *= side;
    }
    if (entry->elements * entry->element->bits % 8 != 0)
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s does not end on a byte", file_name, entry->name);
    return NW_OK;
}

nw_status nw_entry_from_header(const char *name, const json_t *header, const char *file_name, nw_entry *entry)
{
    *entry = (nw_entry){.name = name};
    if (!name[0] || strlen(name) > NW_MAX_NAME_BYTES)
        return nw_fail(NW_BAD_INPUT, "%s: a tensor's name is empty or over the limit of %d bytes", file_name,
                       NW_MAX_NAME_BYTES);
    const char *type = nw_field_string(header, "dtype");
    size_t kind = 0;
    while (kind < NW_COUNT(elements) && strcmp(elements[kind].name, type) != 0)
        kind++;
    if (kind == NW_COUNT(elements))
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s has the unknown dtype \"%.40s\"", file_name, name, type);
    entry->element = &elements[kind];
    NW_TRY(read_shape(json_object_get(header, "shape"), file_name, entry));

    if (kind >= NW_DTYPES || entry->rank < 1 || entry->rank > 2 || entry->elements == 0 ||
        nw_max(entry->shape[0], entry->shape[1]) > NW_MAX_WEIGHT_SIDE)
        return NW_OK;
    entry->is_weight = true;
    entry->layout.dtype = (nw_dtype)kind;
    entry->layout.is_vector = entry->rank == 1;
    entry->layout.rows = entry->rank == 1 ? 1 : entry->shape[0];
    entry->layout.columns = entry->shape[entry->rank - 1];
    return NW_OK;
}

/* Below the key's least value if the record has none that it knows. */
static int64_t read_key(const json_t *record, const nw_layout_key *key)
{
    if (!key->words)
        return nw_json_count(json_object_get(record, key->name));
    int64_t value = key->most;
    while (value >= key->least && strcmp(key->words[value], nw_field_string(record, key->name)) != 0)
        value--;
    return value;
}

/* False if they are missing, out of bounds or at odds. */
static bool read_keys(const json_t *record, nw_layout *layout)
{
    const nw_encoding_row *encoding = nw_encoding_of(layout);
    for (int i = 0; i < nw_layout_key_count(layout); i++) {
        const nw_layout_key *key = &encoding->keys[i];
        int64_t value = read_key(record, key);
        if (value < key->least || value > key->most)
            return false;
        nw_layout_set(layout, key, value);
    }
    return encoding->is_possible(layout);
}

nw_status nw_entry_from_record(const json_t *record, const char *file_name, nw_entry *entry)
{
    NW_TRY(nw_entry_from_header(nw_field_string(record, "name"), record, file_name, entry));
    const char *encoding = nw_field_string(record, "encoding");
    const json_t *notes = json_object_get(record, "notes");
    bool is_matrix = entry->is_weight && entry->rank == 2;
    entry->layout.transposed = json_is_true(json_object_get(record, "transposed"));
    bool sound = false;
    if (strcmp(encoding, "raw") == 0)
        sound = !entry->is_weight;
    else if (nw_encoding_find(encoding, &entry->layout.encoding))
        sound = entry->is_weight && read_keys(record, &entry->layout);
    else
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s has the unknown encoding \"%.40s\"", file_name,
                       entry->name, encoding);
    if (!sound || (entry->layout.transposed && !is_matrix) ||
        (notes && !(json_is_object(notes) && entry->is_weight)))
        return nw_fail(NW_BAD_INPUT, "%s: tensor %s has an impossible layout", file_name, entry->name);
    return NW_OK;
}

json_t *nw_entry_shape(const nw_entry *entry)
{
    json_t *shape = json_array();
    for (int axis = 0; axis < entry->rank; axis++) {
        if (json_array_append_new(shape, json_integer(entry->shape[axis])) != 0) {
            json_decref(shape);
            return NULL;
        }
    }
    return shape;
}

/* An object with the keys of the layout's encoding. */
static json_t *encoding_record(const nw_layout *layout)
{
    json_t *record = json_object();
    for (int i = 0; i < nw_layout_key_count(layout); i++) {
        const nw_layout_key *key = &nw_encoding_of(layout)->keys[i];
        int64_t value = nw_layout_get(layout, key);
        if (json_object_set_new(record, key->name,
                                key->words ? json_string(key->words[value]) : json_integer(value)) != 0) {
            json_decref(record);
            return NULL;
        }
    }
    return record;
}

json_t *nw_entry_record(const nw_entry *entry, const json_t *notes)
{
    const nw_layout *layout = &entry->layout;
    const char *encoding = entry->is_weight ? nw_encoding_name(layout->encoding) : "raw";
    json_t *record = encoding_record(layout);
    if (json_object_set_new(record, "name", json_string(entry->name)) != 0 ||
        json_object_set_new(record, "encoding", json_string(encoding)) != 0 ||
        json_object_set_new(record, "dtype", json_string(entry->element->name)) != 0 ||
        json_object_set_new(record, "shape", nw_entry_shape(entry)) != 0 ||
        (layout->transposed && json_object_set_new(record, "transposed", json_true()) != 0) ||
        (notes && json_object_set_new(record, "notes", json_deep_copy(notes)) != 0)) {
        json_decref(record);
        return NULL;
    }
    return record;
}

nw_status nw_entries_add(nw_entries *entries, const nw_entry *entry, const char *file_name)
{
    if (entries->count == NW_MAX_TENSORS)
        return nw_fail(NW_BAD_INPUT, "%s: more tensors than the limit of %d", file_name, NW_MAX_TENSORS);
    bool full = (entries->count & (entries->count - 1)) == 0;
    if (full) {
        nw_entry *items = realloc(entries->items, (size_t)(2 * entries->count + 1) * sizeof *items);
        if (!items)
            return nw_fail(NW_FAILED, "out of memory");
        entries->items = items;
    }
    nw_entry *added = &entries->items[entries->count];
    *added = *entry;
    added->name = strdup(entry->name);
    if (!added->name)
        return nw_fail(NW_FAILED, "out of memory");
    entries->count++;
    return NW_OK;
}

static int by_name(const void *first, const void *second)
{
    return strcmp(((const nw_entry *)first)->name, ((const nw_entry *)second)->name);
}

nw_status nw_entries_sort(nw_entries *entries, const char *file_name)
{
    if (entries->count > 0)
        qsort(entries->items, (size_t)entries->count, sizeof *entries->items, by_name);
    for (int64_t i = 1; i < entries->count; i++)
        if (by_name(&entries->items[i - 1], &entries->items[i]) == 0)
            return nw_fail(NW_BAD_INPUT, "%s: tensor %s occurs twice", file_name, entries->items[i].name);
    return NW_OK;
}

const nw_entry *nw_entries_find(const nw_entries *entries, const char *name)
{
    if (entries->count == 0)
        return NULL;
    const nw_entry wanted = {.name = name};
    return bsearch(&wanted, entries->items, (size_t)entries->count, sizeof wanted, by_name);
}

void nw_entries_free(nw_entries *entries)
{
    for (int64_t i = 0; i < entries->count; i++)
        free((char *)entries->items[i].name);
    free(entries->items);
    *entries = (nw_entries){0};
}
