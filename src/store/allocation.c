/* allocation.json: the settings that a target chose, which a resumed job must keep to. */
#include <stdlib.h>

#include "base/file.h"
#include "parse/bounded_json.h"
#include "store/store_state.h"

enum { LARGEST_FILE = 16 << 20, MOST_VALUES = 1 << 18, DIGITS = 7 };

nw_status nw_store_write_allocation(nw_store *store, const json_t *record)
{
    char *text = json_dumps(record, JSON_COMPACT | JSON_REAL_PRECISION(DIGITS));
    nw_status status = text ? nw_remove_file(store->checkpoint.text) : nw_fail(NW_FAILED, "out of memory");
    if (text && status == NW_OK)
        status = nw_write_file(nw_path_join(store->folder.text, NW_ALLOCATION_NAME).text, text,
                               (int64_t)strlen(text));
    free(text);
    return status;
}

json_t *nw_store_read_allocation(const char *path)
{
    const nw_path file = nw_path_join(path, NW_ALLOCATION_NAME);
    char *text = NULL;
    int64_t size = 0;
    json_t *record = NULL;
    if (nw_read_file(file.text, LARGEST_FILE, &text, &size) == NW_OK)
        (void)nw_json_parse_object(text, size, MOST_VALUES, file.text, &record);
    free(text);
    return record;
}
