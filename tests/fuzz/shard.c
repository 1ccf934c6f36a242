/* The input is a tensor's record, a newline, and a shard that has passed its hash. */
#include "store/shard/shard.h"

#include "fuzz.h"
#include "parse/bounded_json.h"

/* HDF5 leaks on some of its error paths. */
__attribute__((visibility("default"))) const char *__lsan_default_suppressions(void);
const char *__lsan_default_suppressions(void)
{
    return "leak:libhdf5";
}

static void read_tensor(const char *path, const nw_entry *entry)
{
    nw_container *container = NULL;
    if (nw_container_open(path, &container) != NW_OK)
        return;
    nw_tensor tensor;
    if (nw_shard_read_rows(container, entry, 0, entry->layout.rows, &tensor) == NW_OK) {
        float *row = calloc((size_t)entry->layout.columns, sizeof *row);
        if (row && nw_tensor_check(&tensor, entry->name) == NW_OK)
            nw_tensor_widen_rows(&tensor, entry->layout.rows - 1, 1, row);
        free(row);
        nw_tensor_free(&tensor);
    }
    (void)nw_container_close(container, NW_OK);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const uint8_t *newline = memchr(data, '\n', size);
    json_t *record = NULL;
    if (!newline || nw_json_parse_object((const char *)data, newline - data, NW_MAX_HEADER_VALUES, "record",
                                         &record) != NW_OK)
        return 0;
    size_t shard_size = size - (size_t)(newline + 1 - data);
    nw_entry entry;
    if (nw_entry_from_record(record, "record", &entry) == NW_OK && entry.is_weight &&
        nw_entry_stored_bytes(&entry) <= (int64_t)shard_size * NW_MAX_EXPANSION)
        read_tensor(fuzz_file("shard.h5", newline + 1, shard_size), &entry);
    json_decref(record);
    return 0;
}
