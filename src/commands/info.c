/* `nowag info`, and the job file that it writes of an allocation. Values are written as JSON, which YAML
 * reads too, so that no name can become anything but text. */
#include <libgen.h>
#include <stdlib.h>

#include "base/file.h"
#include "base/log.h"
#include "base/numbers.h"
#include "commands/commands.h"
#include "commands/quantize/info.h"
#include "parse/fields.h"
#include "store/store.h"

static void print_value(FILE *file, const char *before, const json_t *value)
{
    fputs(before, file);
    json_dumpf(value, file, JSON_ENCODE_ANY | JSON_REAL_PRECISION(15));
}

static void print_settings(FILE *file, const json_t *settings, const json_t *choices)
{
    static const char *const keys[] = {"method",     "refine",         "normalize", "bits",     "dim",
                                       "iterations", "init",           "schedule",  "sparsity", "embeddings",
                                       "head",       "samples",        "seq-len",   "pick",     "seed",
                                       "precision",  "refine-samples", "scheme",    "group"};
    for (size_t key = 0; key < NW_COUNT(keys); key++)
        if (json_object_get(settings, keys[key])) {
            fprintf(file, "\n%s", keys[key]);
            print_value(file, ": ", json_object_get(settings, keys[key]));
        }
    if (nw_field_is(settings, "method", nw_method_names[NW_METHOD_GGUF]))
        fputs("\ntype: F16  # of any matrix that no entry matches", file);
    for (size_t at = 0; at < json_array_size(choices); at++) {
        const json_t *choice = json_array_get(choices, at);
        if (json_object_get(choice, "table"))
            print_value(file, nw_field_is(choice, "table", "head") ? "\nhead: " : "\nembeddings: ",
                        json_object_get(choice, "type"));
    }
}

/* Pruning weighs rows by it too. */
static nw_status print_sensitivity(FILE *file, const char *store, const char *name)
{
    char folder[PATH_MAX];
    if (!realpath(store, folder))
        return nw_fail_on_file("look at", store);
    const nw_path path = nw_path_join(dirname(folder), name);
    int64_t size = 0;
    NW_TRY(nw_path_size(path.text, &size));
    json_t *text = size > 0 ? json_string(path.text) : NULL;
    if (text)
        print_value(file, "\nsensitivity: ", text);
    else
        nw_warn(
            "give the job file's run the --sensitivity FILE of this store, or it will prune all rows alike");
    json_decref(text);
    return NW_OK;
}

static nw_status print_job(FILE *file, const char *store, const json_t *settings, const json_t *allocation)
{
    const json_t *choices = json_object_get(allocation, "choices");
    fputs("# A setting for each tensor. To run it: nowag compress MODEL STORE --calib TEXT --job THIS_FILE",
          file);
    print_settings(file, settings, choices);
    if (nw_field_flag(settings, "weighs-rows", false))
        NW_TRY(print_sensitivity(file, store, nw_field_string(allocation, "sensitivity")));
    fputs("\nmatrices:", file);
    for (size_t at = 0; at < json_array_size(choices); at++) {
        json_t *entry = json_copy(json_array_get(choices, at));
        const double loss = json_number_value(json_object_get(entry, "expected_kl"));
        json_object_del(entry, "expected_kl");
        if (json_object_get(entry, "match")) {
            print_value(file, "\n  - ", entry);
            fprintf(file, "  # KL %.2g", loss);
        }
        json_decref(entry);
    }
    /* The job's own entries come last, so that they still win. */
    json_t *pinned = json_loads(nw_field_string(settings, "matrices"), 0, NULL);
    for (size_t at = 0; at < json_array_size(pinned); at++) {
        json_t *entry = json_array_get(pinned, at);
        if (nw_field_is(entry, "method", nw_method_names[NW_METHOD_GGUF]) && !json_object_get(entry, "type"))
            nw_warn(
                "an entry of the job's matrices took its types from --mix, and is now F16; give it a type");
        print_value(file, "\n  - ", entry);
    }
    json_decref(pinned);
    fputc('\n', file);
    return NW_OK;
}

static nw_status write_job(const nw_job *job, const json_t *description)
{
    const json_t *allocation = json_object_get(description, "allocation");
    if (!allocation)
        return nw_fail(NW_BAD_INPUT,
                       "%s holds no choice of settings; --write-job is for a store of --target-size, "
                       "--target-bits or --allocate",
                       job->model);
    bool exists = false;
    NW_TRY(nw_path_exists(job->info.write_job, &exists));
    if (exists)
        return nw_fail(NW_BAD_INPUT, "%s exists, and may have been edited; remove it, or choose another name",
                       job->info.write_job);
    NW_TRY(nw_check_writable(job->info.write_job));
    char *text = NULL;
    size_t size = 0;
    FILE *file = open_memstream(&text, &size);
    if (!file)
        return nw_fail(NW_FAILED, "out of memory");
    nw_status status = print_job(file, job->model, json_object_get(description, "settings"), allocation);
    if (fclose(file) != 0 && status == NW_OK)
        status = nw_fail(NW_FAILED, "out of memory");
    if (status == NW_OK)
        status = nw_write_file(job->info.write_job, text, (int64_t)size);
    free(text);
    return status;
}

nw_status nw_info(const nw_job *job, json_t **result)
{
    NW_TRY(nw_describe_shelf(job->model, result));
    if (*result && (job->info.verify || job->info.write_job))
        return nw_fail(NW_BAD_INPUT,
                       "--verify and --write-job are for a store, and %s is a folder of quantize",
                       job->model);
    if (*result)
        return NW_OK;
    NW_TRY(nw_store_describe(job->model, job->info.verify, result));
    return job->info.write_job ? write_job(job, *result) : NW_OK;
}
