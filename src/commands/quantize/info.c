#include "commands/quantize/info.h"

#include "base/claim.h"
#include "commands/quantize/record.h"
#include "parse/fields.h"

static nw_status add_progress(const char *work_folder, json_t *row, json_t *description)
{
    static const char *const keys[] = {"blocks", "blocks_done", NULL};
    json_t *store = NULL;
    const nw_status status =
        nw_store_describe(nw_path_join(work_folder, nw_field_string(row, "quant")).text, false, &store);
    for (const char *const *key = keys; store && *key; key++)
        json_object_set(row, *key, json_object_get(store, *key));
    if (json_object_get(store, "checkpoint_age"))
        json_object_set(description, "checkpoint_age", json_object_get(store, "checkpoint_age"));
    json_decref(store);
    return status == NW_BAD_INPUT ? NW_OK : status; /* it has not been begun */
}

static nw_status describe(const nw_shelf_record *record, json_t **description)
{
    const nw_path work_folder = nw_path_join(record->folder, NW_WORK_FOLDER);
    bool has_work = false;
    nw_claim_news news = {0};
    NW_TRY(nw_claim_observe(record->folder, &news));
    NW_TRY(nw_path_exists(work_folder.text, &has_work));
    json_t *rows = json_object_get(record->root, "files");
    *description = json_pack("{sb sO sO* sO*}", "complete", !has_work && !news.is_running, "files", rows,
                             "model", json_object_get(record->root, "model"), "dense_perplexity",
                             json_object_get(record->root, "dense_perplexity"));
    NW_TRY(nw_add_state(&news, !has_work && !news.is_running, 0, *description));
    for (size_t at = 0; at < json_array_size(rows); at++)
        if (!nw_is_written(json_array_get(rows, at)))
            NW_TRY(add_progress(work_folder.text, json_array_get(rows, at), *description));
    return NW_OK;
}

nw_status nw_describe_shelf(const char *folder, json_t **description)
{
    nw_shelf_record record;
    nw_status status = nw_shelf_record_read(folder, &record);
    if (status == NW_OK && record.root)
        status = describe(&record, description);
    json_decref(record.root);
    return status;
}
