#include "export/folder/description.h"

#include <stdio.h>
#include <stdlib.h>

#include "parse/bounded_json.h"
#include "store/huggingface/folder.h"
#include "store/packed_folder.h"
#include "store/store.h"

/* `groups` maps the text of each layout to its group. False when out of memory. */
static bool add_to_group(json_t *groups, const nw_entry *matrix)
{
    json_t *record = nw_entry_record(matrix, NULL);
    json_object_del(record, "name");
    char *key = json_dumps(record, JSON_COMPACT);
    if (key && !json_object_get(groups, key) && json_object_set_new(record, "names", json_array()) == 0)
        json_object_set(groups, key, record);
    json_t *names = key ? json_object_get(json_object_get(groups, key), "names") : NULL;
    free(key);
    json_decref(record);
    return json_array_append_new(names, json_string(matrix->name)) == 0;
}

static json_t *list_groups(const nw_source *source)
{
    json_t *groups = json_object(), *list = json_array();
    bool built = groups && list;
    for (int64_t i = 0; built && i < nw_source_count(source); i++)
        if (!nw_entry_is_plain(nw_source_entry(source, i)))
            built = add_to_group(groups, nw_source_entry(source, i));
    for (void *at = json_object_iter(groups); built && at; at = json_object_iter_next(groups, at))
        built = json_array_append(list, json_object_iter_value(at)) == 0;
    json_decref(groups);
    if (!built)
        json_decref(list);
    return built ? list : NULL;
}

/* The packed tensors that are no block's matrices, whatever their names suggest. */
static json_t *list_outside_blocks(const nw_model *model)
{
    const nw_entry *entries = nw_source_entry(model->source, 0);
    bool *is_inside = nw_alloc(nw_source_count(model->source), sizeof *is_inside);
    json_t *list = is_inside ? json_array() : NULL;
    for (int64_t block = 0; list && block < model->config.blocks; block++)
        for (int matrix = 0; matrix < model->blocks[block].matrix_count; matrix++)
            is_inside[nw_source_find(model->source, model->blocks[block].slots[matrix].name) - entries] =
                true;
    for (int64_t i = 0; list && i < nw_source_count(model->source); i++)
        if (!is_inside[i] && !nw_entry_is_plain(&entries[i]) &&
            json_array_append_new(list, json_string(entries[i].name)) != 0) {
            json_decref(list);
            list = NULL;
        }
    nw_free(is_inside);
    return list;
}

nw_status nw_describe_packed_folder(const nw_model *model, json_t **quantization)
{
    json_t *groups = list_groups(model->source);
    if (groups && json_array_size(groups) == 0) {
        json_decref(groups);
        return nw_fail(NW_BAD_INPUT,
                       "%s holds no compressed matrix; run nowag compress first, or export without --format",
                       model->path);
    }
    *quantization = json_pack("{ss si sI sO* so so}", "quant_method", NW_PACKED_METHOD, "format_version",
                              NW_PACKED_FOLDER_VERSION, "blocks", (json_int_t)model->config.blocks,
                              "settings", json_object_get(nw_source_manifest(model->source), "settings"),
                              "outside_blocks", list_outside_blocks(model), "matrices", groups);
    return *quantization ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

nw_status nw_list_record_files(const nw_source *source, nw_names *names)
{
    if (!nw_source_manifest(source))
        return NW_OK;
    for (const char *const *name = nw_record_names; *name; name++) {
        int64_t size = 0;
        NW_TRY(nw_path_size(nw_path_join(nw_records_folder(source), *name).text, &size));
        NW_TRY(size > 0 ? nw_names_add(names, *name) : NW_OK);
    }
    json_t *record = NULL;
    NW_TRY(nw_job_record_read(source, &record));
    const bool has_record = record != NULL;
    json_decref(record);
    NW_TRY(has_record ? nw_names_add(names, NW_JOB_RECORD_NAME) : NW_OK);
    return nw_names_add(names, NW_NOTES_NAME);
}

/* A line at a time, since the text of 45,000 experts' notes is far smaller than their values. */
static nw_status print_notes(void *context, __attribute__((unused)) int64_t block, const json_t *record)
{
    FILE *file = context;
    const json_t *notes = json_object_get(record, "notes");
    const bool failed = notes && (fputs(ftell(file) > 1 ? ",\n" : "\n", file) < 0 ||
                                  json_dumpf(json_object_get(record, "name"), file, JSON_ENCODE_ANY) != 0 ||
                                  fputc(':', file) < 0 || json_dumpf(notes, file, JSON_COMPACT) != 0);
    return failed ? nw_fail(NW_FAILED, "out of memory") : NW_OK;
}

/* A folder is passed on, so it gets the names in the job's record, and none of its paths and times. */
static nw_status make_names_file(const nw_source *source, char **bytes, int64_t *size)
{
    json_t *record = NULL;
    NW_TRY(nw_job_record_read(source, &record));
    if (!record)
        return nw_fail(NW_FAILED, "%s lost its " NW_JOB_RECORD_NAME " during the export",
                       nw_source_path(source));
    json_t *names = nw_job_record_names(record);
    *bytes = json_dumps(names, JSON_COMPACT);
    *size = *bytes ? (int64_t)strlen(*bytes) : 0;
    json_decref(names);
    json_decref(record);
    return *bytes ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

nw_status nw_make_record_file(const nw_source *source, const char *name, char **bytes, int64_t *size)
{
    if (strcmp(name, NW_JOB_RECORD_NAME) == 0)
        return make_names_file(source, bytes, size);
    if (strcmp(name, NW_NOTES_NAME) != 0)
        return nw_folder_read_side_file(nw_records_folder(source), name, bytes, size);
    size_t length = 0;
    FILE *file = open_memstream(bytes, &length);
    if (!file)
        return nw_fail(NW_FAILED, "out of memory");
    fputc('{', file);
    nw_status status = nw_source_visit_records(source, print_notes, file);
    fputs("\n}\n", file);
    if (fclose(file) != 0 && status == NW_OK)
        status = nw_fail(NW_FAILED, "out of memory");
    *size = (int64_t)length;
    return status;
}
