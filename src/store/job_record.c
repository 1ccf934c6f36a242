#include "store/job_record.h"

#include <math.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/hash.h"
#include "base/log.h"
#include "base/process.h"
#include "parse/bounded_json.h"
#include "store/packed_folder.h"
#include "store/store.h"

enum { LARGEST_FILE = 16 << 20, MOST_VALUES = 1 << 20, TICK_SECONDS = 60, DIGITS = 15 };

static double number(const json_t *object, const char *key)
{
    return json_number_value(json_object_get(object, key));
}

/* It ties a record to its store, since an older release may redo the store and leave the record there. */
static nw_status hash_settings(const json_t *settings, nw_hash_digits *digits)
{
    char *text = json_dumps(settings, JSON_SORT_KEYS | JSON_COMPACT | JSON_ENCODE_ANY);
    if (!text)
        return nw_fail(NW_FAILED, "out of memory");
    *digits = nw_hash_hex(nw_hash_text(text, 0));
    free(text);
    return NW_OK;
}

/* `hash` is NULL for a packed folder, whose record has only names. */
static nw_status read_file(const char *path, const char *hash, json_t **record)
{
    bool exists = false;
    *record = NULL;
    NW_TRY(nw_path_exists(path, &exists));
    if (!exists)
        return NW_OK;
    json_t *found = NULL;
    const nw_status status = nw_json_read_object(path, LARGEST_FILE, MOST_VALUES, &found);
    if (status != NW_OK && status != NW_BAD_INPUT)
        return status;
    if (!json_is_array(json_object_get(found, "steps")) ||
        (hash && !json_is_array(json_object_get(found, "runs"))))
        nw_warn("%s is damaged, so the names and runs in it are lost; no weight depends on it", path);
    else if (!hash || nw_field_is(found, "settings_hash", hash))
        *record = json_incref(found);
    json_decref(found);
    return NW_OK;
}

static bool save(nw_job_record *record)
{
    const nw_kept_message cause = nw_keep_message();
    record->saved = nw_now();
    json_object_set_new(record->run, "seconds",
                        json_real(round(1e3 * (record->saved - record->started)) / 1e3));
    char *text = json_dumps(record->root, JSON_COMPACT | JSON_REAL_PRECISION(DIGITS));
    const nw_status status = text ? nw_write_file(record->path.text, text, (int64_t)strlen(text))
                                  : nw_fail(NW_FAILED, "out of memory");
    free(text);
    nw_set_message("%s", cause.text);
    return status == NW_OK;
}

static json_t *new_run(const nw_run_facts *run)
{
    const time_t started = time(NULL) - (time_t)(nw_now() - run->started);
    char date[32] = "";
    struct tm universal;
    if (gmtime_r(&started, &universal))
        (void)strftime(date, sizeof date, "%Y-%m-%dT%H:%M:%SZ", &universal);
    return json_pack("{ss ss si si so*}", "date", date, "version", NW_VERSION, "ranks", run->ranks, "threads",
                     run->threads, "slurm_job", nw_slurm_job() ? json_integer(nw_slurm_job()) : NULL);
}

nw_status nw_job_record_begin(nw_job_record *record, const char *folder, const json_t *settings,
                              const nw_run_facts *run, bool has_begun)
{
    if (!run->facts)
        return NW_OK;
    nw_hash_digits hash;
    json_t *root = NULL;
    const nw_path path = nw_path_join(folder, NW_JOB_RECORD_NAME);
    NW_TRY(hash_settings(settings, &hash));
    NW_TRY(read_file(path.text, hash.text, &root));
    if (!root)
        root = json_pack("{ss s[] so*}", "settings_hash", hash.text, "runs", "lacks_earlier_runs",
                         has_begun ? json_true() : NULL);
    json_t *own = new_run(run);
    if (json_array_append_new(json_object_get(root, "runs"), own) != 0 ||
        json_object_update_new(root, json_deep_copy(run->facts)) != 0) {
        json_decref(root);
        return nw_fail(NW_FAILED, "out of memory");
    }
    *record = (nw_job_record){.path = path, .root = root, .run = own, .started = run->started};
    save(record);
    return NW_OK;
}

void nw_job_record_tick(nw_job_record *record)
{
    if (record && record->root && nw_now() - record->saved >= TICK_SECONDS)
        save(record);
}

void nw_job_record_note_checkpoint(nw_job_record *record)
{
    if (!record || !record->root)
        return;
    /* A job may write many checkpoints a second, and the file has only whole seconds. */
    const json_int_t now = time(NULL);
    if (json_integer_value(json_object_get(record->root, "checkpoint_time")) == now)
        return;
    json_object_set_new(record->root, "checkpoint_time", json_integer(now));
    save(record);
}

bool nw_job_record_end(nw_job_record *record)
{
    if (!record || !record->root)
        return true;
    const bool is_saved = save(record);
    json_decref(record->root);
    record->root = record->run = NULL;
    return is_saved;
}

static void add_totals(json_t *record)
{
    const json_t *runs = json_object_get(record, "runs");
    double seconds = 0, core_seconds = 0;
    for (size_t i = 0; i < json_array_size(runs); i++) {
        const json_t *run = json_array_get(runs, i);
        seconds += number(run, "seconds");
        core_seconds += number(run, "seconds") * number(run, "ranks") * number(run, "threads");
    }
    if (runs) {
        json_object_set_new(record, "seconds", json_real(seconds));
        json_object_set_new(record, "core_seconds", json_real(core_seconds));
    }
}

nw_status nw_job_record_read(const nw_source *source, json_t **record)
{
    const json_t *settings = json_object_get(nw_source_manifest(source), "settings");
    *record = NULL;
    if (!settings)
        return NW_OK;
    nw_hash_digits hash;
    NW_TRY(hash_settings(settings, &hash));
    NW_TRY(read_file(nw_path_join(nw_records_folder(source), NW_JOB_RECORD_NAME).text,
                     nw_source_packed_folder(source) ? NULL : hash.text, record));
    json_object_del(*record, "settings_hash");
    add_totals(*record);
    return NW_OK;
}

json_t *nw_job_record_names(const json_t *record)
{
    return json_pack("{sO* sO}", "model", json_object_get(record, "model"), "steps",
                     json_object_get(record, "steps"));
}

NW_PRINTF(2) static void append(nw_step_text *line, const char *format, ...)
{
    const size_t used = strlen(line->text);
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(line->text + used, sizeof line->text - used, format, arguments);
    va_end(arguments);
}

nw_step_text nw_step_data_text(const json_t *step)
{
    enum { ENOUGH_BYTES = 160 };
    nw_step_text line = {""};
    const json_t *texts = json_object_get(step, "texts");
    if (*nw_field_string(step, "stats"))
        append(&line, "the statistics in %s", nw_field_string(step, "stats"));
    size_t named = 0;
    for (; named < json_array_size(texts) && strlen(line.text) < ENOUGH_BYTES; named++) {
        const json_t *text = json_array_get(texts, named);
        append(&line, "%s%s (%.0f window%s)", named ? ", " : "", nw_field_string(text, "name"),
               number(text, "windows"), number(text, "windows") == 1 ? "" : "s");
    }
    if (named < json_array_size(texts))
        append(&line, " and %zu more", json_array_size(texts) - named);
    if (named > 0)
        append(&line, ", at %.0f tokens a window", number(step, "seq_len"));
    return line;
}
