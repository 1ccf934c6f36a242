/* The small JSON files of a store that no reader of its weights needs. */
#include <stdlib.h>

#include "base/file.h"
#include "base/numbers.h"
#include "parse/bounded_json.h"
#include "store/huggingface/folder.h"
#include "store/huggingface/provenance.h"
#include "store/packed_folder.h"
#include "store/store_state.h"

enum { LARGEST_FILE = 16 << 20, MOST_VALUES = 1 << 18, DIGITS = 7 };

const char *const nw_record_names[] = {"allocation.json", "provenance.json", "held-out.json", NULL};

bool nw_is_record_file(const char *name)
{
    return strcmp(name, NW_NOTES_NAME) == 0 || strcmp(name, NW_JOB_RECORD_NAME) == 0 ||
           nw_name_matches(name, nw_record_names);
}

const char *nw_records_folder(const nw_source *source)
{
    const nw_packed_folder *folder = nw_source_packed_folder(source);
    return folder ? folder->path.text : nw_source_path(source);
}

nw_status nw_store_write_record(nw_store *store, nw_record which, const json_t *record)
{
    char *text = json_dumps(record, JSON_COMPACT | JSON_REAL_PRECISION(DIGITS));
    const nw_path file = nw_path_join(store->folder.text, nw_record_names[which]);
    const nw_status status =
        text ? nw_write_file(file.text, text, (int64_t)strlen(text)) : nw_fail(NW_FAILED, "out of memory");
    free(text);
    return status;
}

nw_status nw_store_read_record(const char *path, nw_record which, json_t **record)
{
    const nw_status status = nw_json_read_object(nw_path_join(path, nw_record_names[which]).text,
                                                 LARGEST_FILE, MOST_VALUES, record);
    return status == NW_BAD_INPUT ? NW_OK : status;
}

static nw_status add_size(const char *folder, const char *name, int64_t *bytes)
{
    int64_t size = 0;
    NW_TRY(nw_path_size(nw_path_join(folder, name).text, &size));
    *bytes += size;
    return NW_OK;
}

nw_status nw_store_small_files_bytes(const char *path, int64_t *bytes)
{
    *bytes = 0;
    for (const char *const *name = nw_record_names; *name; name++)
        NW_TRY(add_size(path, *name, bytes));
    NW_TRY(add_size(path, NW_SETTINGS_NAME, bytes));
    return add_size(path, NW_MANIFEST_NAME, bytes);
}

nw_status nw_provenance_of(const char *model, const char *name, json_t **provenance)
{
    bool is_store = false;
    *provenance = NULL;
    NW_TRY(nw_detect_store(model, &is_store));
    if (is_store)
        return nw_store_read_record(model, NW_RECORD_PROVENANCE, provenance);
    bool is_packed = false;
    NW_TRY(nw_detect_packed_folder(model, &is_packed));
    if (is_packed) {
        nw_path folder;
        NW_TRY(nw_folder_locate(model, &folder));
        NW_TRY(nw_store_read_record(folder.text, NW_RECORD_PROVENANCE, provenance));
    }
    return *provenance ? NW_OK : nw_folder_provenance(model, name, provenance);
}
