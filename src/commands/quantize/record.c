#include "commands/quantize/record.h"

#include <ctype.h>
#include <stdlib.h>

#include "base/log.h"
#include "parse/fields.h"

enum { VERSION = 1, LARGEST_RECORD = 1 << 20, LONGEST_STEM = 100 };

static const char *const score_keys[] = {"kl",         "kl_stderr", "kl_worst_window", "top1_agreement",
                                         "perplexity", NULL};
static const char *const file_keys[] = {"path", "bytes", "parts", "bits_per_weight", "modelfile", NULL};

static void drop_keys(json_t *row, const char *const *keys)
{
    for (; *keys; keys++)
        json_object_del(row, *keys);
}

static json_t *rows_of(const nw_shelf_record *record)
{
    return json_object_get(record->root, "files");
}

json_t *nw_shelf_row(const nw_shelf_record *record, const char *quant)
{
    for (size_t at = 0; at < json_array_size(rows_of(record)); at++)
        if (nw_field_is(json_array_get(rows_of(record), at), "quant", quant))
            return json_array_get(rows_of(record), at);
    return NULL;
}

nw_path nw_shelf_path(const nw_shelf_record *record, const json_t *object, const char *key)
{
    return nw_path_join(record->folder, nw_field_string(object, key));
}

static bool suits_a_name(char character)
{
    return character > 0 && (isalnum((unsigned char)character) || strchr("._+-", character));
}

/* The record may have come with a download, and its names go into paths and commands. */
static bool is_plain_name(const json_t *object, const char *key, bool is_due)
{
    const char *name = nw_field_string(object, key);
    bool is_plain = isalnum((unsigned char)*name) || *name == '_';
    for (const char *at = name; *at; at++)
        is_plain &= suits_a_name(*at);
    return is_plain || (!is_due && !json_object_get(object, key));
}

static bool is_sound(const json_t *root)
{
    const json_t *rows = json_object_get(root, "files");
    bool sound = json_is_array(rows) && json_is_object(json_object_get(root, "settings")) &&
                 is_plain_name(root, "stem", true) && is_plain_name(root, "imatrix", false);
    for (size_t at = 0; at < json_array_size(rows); at++) {
        const json_t *row = json_array_get(rows, at);
        sound &= is_plain_name(row, "quant", true) && is_plain_name(row, "name", true) &&
                 is_plain_name(row, "format", true) && is_plain_name(row, "path", false) &&
                 is_plain_name(row, "modelfile", false);
    }
    return sound;
}

nw_status nw_shelf_record_read(const char *folder, nw_shelf_record *record)
{
    *record = (nw_shelf_record){.folder = folder};
    const nw_path path = nw_path_join(record->folder, NW_SHELF_RECORD_NAME);
    bool exists = false;
    NW_TRY(nw_path_exists(path.text, &exists));
    if (!exists)
        return NW_OK;
    char *text = NULL;
    int64_t size = 0;
    NW_TRY(nw_read_file(path.text, LARGEST_RECORD, &text, &size));
    record->root = json_loadb(text, (size_t)size, 0, NULL);
    free(text);
    const json_int_t version = json_integer_value(json_object_get(record->root, "version"));
    if (version > VERSION)
        return nw_fail(NW_BAD_INPUT, "%s is of a later release of nowag; use that, or another folder",
                       path.text);
    return version == VERSION && is_sound(record->root)
               ? NW_OK
               : nw_fail(NW_BAD_INPUT,
                         "%s is damaged; choose another folder, or remove it and give --overwrite",
                         path.text);
}

nw_status nw_shelf_record_save(const nw_shelf_record *record)
{
    char *json = json_dumps(record->root, JSON_INDENT(2) | JSON_SORT_KEYS);
    char *text = json ? nw_format("%s\n", json) : NULL;
    const nw_status status = text ? nw_write_file(nw_path_join(record->folder, NW_SHELF_RECORD_NAME).text,
                                                  text, (int64_t)strlen(text))
                                  : nw_fail(NW_FAILED, "out of memory");
    free(json);
    free(text);
    return status;
}

nw_status nw_find_unfinished(const nw_shelf_record *record, const char **quant)
{
    const nw_path work = nw_path_join(record->folder, NW_WORK_FOLDER);
    *quant = NULL;
    for (size_t at = 0; at < json_array_size(rows_of(record)) && !*quant; at++) {
        const json_t *row = json_array_get(rows_of(record), at);
        bool exists = false;
        NW_TRY(nw_path_exists(nw_path_join(work.text, nw_field_string(row, "quant")).text, &exists));
        *quant = exists && !nw_is_written(row) ? nw_field_string(row, "quant") : NULL;
    }
    return NW_OK;
}

/* Files are named after the model, without its owner. */
static json_t *stem_of(const json_t *facts)
{
    const char *name = nw_field_string(json_object_get(facts, "provenance"), "base_model");
    name = nw_path_name(*name ? name : nw_field_string(facts, "model"));
    char stem[LONGEST_STEM + 1];
    (void)snprintf(stem, sizeof stem, "%s", *name ? name : "model");
    for (char *at = stem; *at; at++)
        if (at == stem ? !suits_a_name(*at) || !isalnum((unsigned char)*at) : !suits_a_name(*at))
            *at = '_';
    return json_string(stem);
}

static json_t *name_of(const nw_shelf_record *record, const nw_quantize_entry *entry)
{
    const char *stem = nw_field_string(record->root, "stem"), *quant = entry->quant->name;
    if (entry->format == &nw_mlx_format)
        return json_sprintf("%s-MLX-%sbit", stem, quant + strlen("MLX"));
    return json_sprintf("%s-%s%s%s", stem, entry->format == &nw_packed_folder_format ? "NoWag-" : "", quant,
                        entry->format->ending ? entry->format->ending : "");
}

static const char *first_difference(const json_t *settings, const json_t *others)
{
    for (void *at = json_object_iter((json_t *)settings); at;
         at = json_object_iter_next((json_t *)settings, at))
        if (!json_equal(json_object_iter_value(at), json_object_get(others, json_object_iter_key(at))))
            return json_object_iter_key(at);
    return NULL;
}

/* Its files stay until new ones replace them. */
static nw_status start_afresh(nw_shelf_record *record)
{
    for (size_t at = 0; at < json_array_size(rows_of(record)); at++) {
        drop_keys(json_array_get(rows_of(record), at), score_keys);
        drop_keys(json_array_get(rows_of(record), at), file_keys);
    }
    json_object_del(record->root, "has_imatrix");
    json_object_del(record->root, "dense_perplexity");
    return nw_discard_folder(nw_path_join(record->folder, NW_WORK_FOLDER).text);
}

static nw_status check_settings(const nw_job *job, const json_t *facts, nw_shelf_record *record)
{
    const json_t *before = json_object_get(record->root, "settings"),
                 *now = json_object_get(facts, "settings");
    const char *changed = first_difference(now, before), *unfinished = NULL;
    changed = changed ? changed : first_difference(before, now);
    NW_TRY(nw_find_unfinished(record, &unfinished));
    bool has_work = unfinished != NULL;
    for (size_t at = 0; at < json_array_size(rows_of(record)); at++)
        has_work |= nw_is_written(json_array_get(rows_of(record), at));
    if (changed && has_work && !job->overwrite)
        return nw_fail(
            NW_BAD_INPUT,
            "%s was made with another %s%s; give the same as before, another folder, or --overwrite",
            record->folder, strcmp(changed, "model") == 0 || strcmp(changed, "side-files") == 0 ? "" : "--",
            strcmp(changed, "side-files") == 0 ? "config or tokenizer" : changed);
    return changed || job->overwrite ? start_afresh(record) : NW_OK;
}

static nw_status start_record(const nw_job *job, const json_t *facts, nw_shelf_record *record)
{
    const nw_path work = nw_path_join(record->folder, NW_WORK_FOLDER);
    bool exists = false;
    NW_TRY(nw_path_exists(work.text, &exists));
    if (exists)
        return nw_fail(NW_BAD_INPUT,
                       "%s exists, and no record says that it is ours; remove it, or choose another folder",
                       work.text);
    record->root = json_pack("{si so s[]}", "version", VERSION, "stem", stem_of(facts), "files");
    json_t *imatrix = json_sprintf("%s-imatrix.gguf", nw_field_string(record->root, "stem"));
    if (json_object_set_new(record->root, "imatrix", imatrix) != 0)
        return nw_fail(NW_FAILED, "out of memory");
    NW_TRY(nw_path_exists(nw_shelf_path(record, record->root, "imatrix").text, &exists));
    return exists && !job->overwrite ? nw_fail(NW_BAD_INPUT, "%s exists; give --overwrite to replace it",
                                               nw_shelf_path(record, record->root, "imatrix").text)
                                     : NW_OK;
}

/* A file that its owner has removed is made again if it is asked for, and otherwise leaves the card. */
static nw_status check_file(const nw_shelf_record *record, json_t *row)
{
    const nw_path path = nw_shelf_path(record, row, "path");
    nw_path_facts facts;
    NW_TRY(nw_path_inspect(path.text, &facts));
    if (facts.kind == NW_PATH_ABSENT) {
        drop_keys(row, score_keys);
        drop_keys(row, file_keys);
    } else if (facts.kind == NW_PATH_FILE && !json_object_get(row, "parts") &&
               facts.size != json_integer_value(json_object_get(row, "bytes"))) {
        return nw_fail(NW_BAD_INPUT, "%s has changed since it was written; remove it, and it is made again",
                       path.text);
    }
    return NW_OK;
}

static nw_status add_row(const nw_job *job, const nw_quantize_entry *entry, nw_shelf_record *record)
{
    json_t *row = json_pack("{ss so ss}", "quant", entry->quant->name, "name", name_of(record, entry),
                            "format", entry->format->tag);
    if (json_array_append_new(rows_of(record), row) != 0)
        return nw_fail(NW_FAILED, "out of memory");
    const nw_path path = nw_shelf_path(record, row, "name");
    bool exists = false;
    NW_TRY(nw_path_exists(path.text, &exists));
    return exists && !job->overwrite
               ? nw_fail(NW_BAD_INPUT, "%s exists, and is not of this job; move it away, or give --overwrite",
                         path.text)
               : NW_OK;
}

nw_status nw_shelf_record_open(const nw_job *job, const json_t *facts, const nw_quantize_entry *entries,
                               nw_shelf_record *record)
{
    NW_TRY(nw_shelf_record_read(job->output, record));
    NW_TRY(record->root ? check_settings(job, facts, record) : start_record(job, facts, record));
    const bool is_same_text =
        nw_field_is(json_object_get(record->root, "scoring"), "text_fingerprint",
                    nw_field_string(json_object_get(facts, "scoring"), "text_fingerprint"));
    if (!is_same_text)
        json_object_del(record->root, "dense_perplexity");
    for (size_t at = 0; at < json_array_size(rows_of(record)); at++) {
        json_t *row = json_array_get(rows_of(record), at);
        if (!is_same_text)
            drop_keys(row, score_keys);
        NW_TRY(nw_is_written(row) ? check_file(record, row) : NW_OK);
    }
    bool has_imatrix = false;
    NW_TRY(nw_path_exists(nw_shelf_path(record, record->root, "imatrix").text, &has_imatrix));
    if (!has_imatrix)
        json_object_del(record->root, "has_imatrix");
    for (int64_t index = 0; index < job->quantize.quants.count; index++)
        NW_TRY(nw_shelf_row(record, entries[index].quant->name) ? NW_OK
                                                                : add_row(job, &entries[index], record));
    if (json_object_update(record->root, (json_t *)facts) != 0)
        return nw_fail(NW_FAILED, "out of memory");
    return nw_shelf_record_save(record);
}
