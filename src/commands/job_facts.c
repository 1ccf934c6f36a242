#include "commands/job_facts.h"

#include <libgen.h>
#include <stdlib.h>

#include "commands/generate_text.h"
#include "store/job_record.h"

/* A path need not be UTF-8. */
static json_t *text_of(const char *bytes)
{
    char *text = nw_whole_characters(bytes, (int64_t)strlen(bytes), true);
    json_t *value = json_string(text);
    free(text);
    return value;
}

json_t *nw_name_of_path(const char *path)
{
    return text_of(nw_path_own_name(path).text);
}

/* The hub's cache keeps OWNER/NAME in models--OWNER--NAME/snapshots/COMMIT. */
static json_t *name_of_model(const char *path)
{
    static const char prefix[] = "models--";
    nw_path copy = nw_path_join("", path);
    char *parent = dirname(copy.text);
    nw_path name = nw_path_own_name(strcmp(nw_path_name(parent), "snapshots") == 0 ? dirname(parent) : path);
    if (strncmp(name.text, prefix, strlen(prefix)) != 0)
        return nw_name_of_path(path);
    char *dashes = strstr(name.text + strlen(prefix), "--");
    if (dashes) {
        *dashes = '/';
        memmove(dashes + 1, dashes + 2, strlen(dashes + 2) + 1);
    }
    return text_of(name.text + strlen(prefix));
}

/* NULL when out of memory, here and below. */
static json_t *describe_step(const nw_job *job, const char *command, const nw_sweep *sweep)
{
    if (!sweep || !sweep->picked.by_text)
        return json_pack("{ss so*}", "command", command, "stats",
                         sweep && job->recipe.stats ? nw_name_of_path(job->recipe.stats) : NULL);
    json_t *texts = json_array();
    for (int64_t i = 0; i < job->sweep.calib.count; i++) {
        const nw_text_use *use = &sweep->picked.by_text[i];
        json_array_append_new(
            texts, json_pack("{so sI sI}", "name", nw_name_of_path(job->sweep.calib.items[i]), "windows",
                             (json_int_t)use->windows, "held_out", (json_int_t)use->held_out));
    }
    return json_pack("{ss sI so}", "command", command, "seq_len", (json_int_t)sweep->extent.length, "texts",
                     texts);
}

static json_t *list_arguments(const nw_job *job)
{
    json_t *words = json_pack("[s]", "nowag");
    for (int i = 0; i < job->argument_count; i++)
        json_array_append_new(words, text_of(job->arguments[i]));
    return words;
}

nw_status nw_job_facts(const nw_job *job, const char *command, const nw_source *input, const nw_sweep *sweep,
                       json_t **facts)
{
    json_t *earlier = NULL;
    NW_TRY(nw_job_record_read(input, &earlier));
    json_t *model = json_object_get(earlier, "model"),
           *steps = earlier ? json_incref(json_object_get(earlier, "steps")) : json_array();
    model = json_is_string(model) ? json_incref(model) : name_of_model(job->dense ? job->dense : job->model);
    json_decref(earlier);
    const bool failed = json_array_append_new(steps, describe_step(job, command, sweep)) != 0;
    *facts = json_pack("{so so so}", "model", model, "steps", steps, "command_line", list_arguments(job));
    return failed || !*facts ? nw_fail(NW_FAILED, "out of memory") : NW_OK;
}
