/* The small JSON files of a store that no reader of its weights needs. */
#include <stdlib.h>

#include "base/file.h"
#include "base/numbers.h"
#include "parse/bounded_json.h"
#include "store/huggingface/provenance.h"
#include "store/store_state.h"

enum { LARGEST_FILE = 16 << 20, MOST_VALUES = 1 << 18, DIGITS = 7 };

const char *const nw_record_names[] = {"allocation.json", "provenance.json", NULL};

nw_status nw_store_write_record(nw_store *store, nw_record which, const json_t *record)
{
    char *text = json_dumps(record, JSON_COMPACT | JSON_REAL_PRECISION(DIGITS));
    const nw_path file = nw_path_join(store->folder.text, nw_record_names[which]);
    const nw_status status =
        text ? nw_write_file(file.text, text, (int64_t)strlen(text)) : nw_fail(NW_FAILED, "out of memory");
    free(text);
    return status;
}

json_t *nw_store_read_record(const char *path, nw_record which)
{
    json_t *record = NULL;
    (void)nw_json_read_object(nw_path_join(path, nw_record_names[which]).text, LARGEST_FILE, MOST_VALUES,
                              &record);
    return record;
}

int64_t nw_store_records_bytes(const char *path)
{
    int64_t bytes = 0;
    for (const char *const *name = nw_record_names; *name; name++)
        bytes += nw_max(nw_file_size(nw_path_join(path, *name).text), 0);
    return bytes;
}

json_t *nw_provenance_of(const char *model, const char *name)
{
    return nw_is_store(model) ? nw_store_read_record(model, NW_RECORD_PROVENANCE)
                              : nw_folder_provenance(model, name);
}
