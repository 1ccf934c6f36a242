#include "store/huggingface/safetensors.h"

#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/paths.h"
#include "parse/bounded_json.h"

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the file formats are read as they lie in memory");

enum { LENGTH_BYTES = 8, LFS_POINTER_BYTES = 1024 };
#define METADATA_KEY "__metadata__"

nw_status nw_detect_lfs_pointer(const char *path, bool *is_pointer)
{
    nw_file_head head;
    *is_pointer = false;
    NW_TRY(nw_check_permission(path));
    NW_TRY(nw_read_head(path, &head));
    *is_pointer = head.file_size < LFS_POINTER_BYTES && nw_head_has(&head, "version https://git-lfs");
    return NW_OK;
}

nw_status nw_refuse_lfs_pointer(const char *path)
{
    bool is_pointer = false;
    NW_TRY(nw_detect_lfs_pointer(path, &is_pointer));
    if (is_pointer)
        return nw_fail(NW_BAD_INPUT,
                       "%s is a Git LFS pointer, not the file; run `git lfs pull` in its folder", path);
    return NW_OK;
}

static nw_status parse_header(int descriptor, const char *path, int64_t size, json_t **header,
                              int64_t *data_start)
{
    uint64_t length = 0;
    if (size < LENGTH_BYTES)
        return nw_fail(NW_BAD_INPUT, "%s is cut short: it has %" PRId64 " bytes", path, size);
    NW_TRY(nw_read_at(descriptor, path, &length, LENGTH_BYTES, 0));
    if (length > NW_MAX_HEADER_BYTES)
        return nw_fail(NW_BAD_INPUT, "%s claims a header of %" PRIu64 " bytes, over the limit of %d", path,
                       length, NW_MAX_HEADER_BYTES);
    *data_start = LENGTH_BYTES + (int64_t)length;
    if (*data_start > size)
        return nw_fail(NW_BAD_INPUT, "%s is cut short within its header", path);
    char *text = nw_alloc((int64_t)length + 1, 1);
    if (!text)
        return NW_FAILED;
    nw_status status = nw_read_at(descriptor, path, text, (int64_t)length, LENGTH_BYTES);
    if (status == NW_OK)
        status = nw_json_parse_object(text, (int64_t)length, NW_MAX_HEADER_VALUES, path, header);
    nw_free(text);
    return status;
}

static nw_status list_tensors(json_t *header, const char *path, int64_t data_start, nw_entries *entries)
{
    for (void *at = json_object_iter(header); at; at = json_object_iter_next(header, at)) {
        const char *name = json_object_iter_key(at);
        if (strcmp(name, METADATA_KEY) == 0)
            continue;
        nw_entry entry;
        NW_TRY(nw_entry_from_header(name, json_object_iter_value(at), path, &entry));
        const json_t *offsets = json_object_get(json_object_iter_value(at), "data_offsets");
        int64_t begin = nw_json_count(json_array_get(offsets, 0));
        int64_t end = nw_json_count(json_array_get(offsets, 1));
        if (json_array_size(offsets) != 2 || begin < 0 || end < begin || end > INT64_MAX - data_start ||
            end - begin != nw_entry_bytes(&entry))
            return nw_fail(NW_BAD_INPUT, "%s: the offsets of tensor %s disagree with its shape", path, name);
        entry.offset = data_start + begin;
        NW_TRY(nw_entries_add(entries, &entry, path));
    }
    return NW_OK;
}

static int by_offset(const void *first, const void *second)
{
    const nw_entry *one = first;
    const nw_entry *other = second;
    if (one->offset != other->offset)
        return one->offset < other->offset ? -1 : 1;
    return (one->elements > 0) - (other->elements > 0);
}

static nw_status check_coverage(nw_entries *entries, const char *path, int64_t data_start, int64_t size)
{
    if (entries->count > 0)
        qsort(entries->items, (size_t)entries->count, sizeof *entries->items, by_offset);
    int64_t end = data_start;
    for (int64_t i = 0; i < entries->count; i++) {
        const nw_entry *entry = &entries->items[i];
        if (entry->offset != end)
            return nw_fail(NW_BAD_INPUT, "%s: the offsets of tensor %s %s", path, entry->name,
                           entry->offset < end ? "overlap another's" : "leave a gap");
        end += nw_entry_bytes(entry);
    }
    if (end != size)
        return nw_fail(NW_BAD_INPUT, "%s is %s: it has %" PRId64 " bytes, and its header says %" PRId64, path,
                       size < end ? "cut short" : "too long", size, end);
    return NW_OK;
}

nw_status nw_safetensors_read_header(const char *path, nw_entries *entries, json_t **metadata)
{
    *entries = (nw_entries){0};
    NW_TRY(nw_refuse_lfs_pointer(path));
    int descriptor = -1;
    int64_t size = 0;
    NW_TRY(nw_open_regular(path, &descriptor, &size));
    json_t *header = NULL;
    int64_t data_start = 0;
    nw_status status = parse_header(descriptor, path, size, &header, &data_start);
    close(descriptor);
    if (status == NW_OK)
        status = list_tensors(header, path, data_start, entries);
    if (status == NW_OK)
        status = check_coverage(entries, path, data_start, size);
    if (status == NW_OK && metadata)
        *metadata = json_incref(json_object_get(header, METADATA_KEY));
    json_decref(header);
    if (status != NW_OK)
        nw_entries_free(entries);
    if (status == NW_BAD_INPUT)
        nw_set_message("%s; download the safetensors file again", nw_message());
    return status;
}

nw_status nw_safetensors_make_header(const nw_entry *entries, int64_t count, const json_t *metadata,
                                     char **bytes, int64_t *size)
{
    json_t *header = json_pack("{so}", METADATA_KEY, json_deep_copy(metadata));
    bool built = header != NULL;
    json_int_t begin = 0;
    for (int64_t i = 0; built && i < count; i++) {
        json_int_t end = begin + nw_entry_bytes(&entries[i]);
        json_t *item = json_pack("{ss so s[II]}", "dtype", entries[i].element->name, "shape",
                                 nw_entry_shape(&entries[i]), "data_offsets", begin, end);
        built = json_object_set_new(header, entries[i].name, item) == 0;
        begin = end;
    }
    size_t text_bytes = built ? json_dumpb(header, NULL, 0, JSON_COMPACT) : 0;
    int64_t length = nw_round_up((int64_t)text_bytes, LENGTH_BYTES);
    *size = LENGTH_BYTES + length;
    *bytes = text_bytes > 0 ? malloc((size_t)*size) : NULL;
    if (*bytes) {
        memcpy(*bytes, &length, LENGTH_BYTES);
        memset(*bytes + LENGTH_BYTES, ' ', (size_t)length);
        json_dumpb(header, *bytes + LENGTH_BYTES, text_bytes, JSON_COMPACT);
    }
    json_decref(header);
    return *bytes ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}
