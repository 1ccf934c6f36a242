#include "request/plan.h"

#include <glob.h>
#include <string.h>

#include "base/log.h"
#include "base/numbers.h"
#include "base/paths.h"
#include "commands/commands.h"
#include "request/partition.h"
#include "request/sbatch.h"

/* A pattern that goes down through folders is followed only as far as that. */
static nw_status find_input(const char *path, bool *found)
{
    NW_TRY(nw_path_exists(path, found));
    if (*found || !strpbrk(path, "*?["))
        return NW_OK;
    nw_path pattern = nw_path_join("", path);
    char *descent = strstr(pattern.text, "**");
    if (descent)
        descent[1] = '\0';
    glob_t matches = {0};
    *found = glob(pattern.text, GLOB_NOSORT, NULL, &matches) != GLOB_NOMATCH;
    globfree(&matches);
    return NW_OK;
}

static nw_status warn_if_absent(const nw_option *option, const char *path)
{
    /* The job makes these, so only the folder above them is a sign of a slip. */
    static const char *const made[] = {"output", "checkpoint-dir", "sensitivity", "scratch", NULL};
    const char *after_name = strchr(path, '=');
    path = strcmp(option->name, "task") == 0 && after_name ? after_name + 1 : path;
    bool found = false;
    if (!nw_name_matches(option->name, made)) {
        NW_TRY(find_input(path, &found));
        if (!found)
            nw_warn("--%s %s does not exist, and the job needs it", option->name, path);
        return NW_OK;
    }
    nw_path place = nw_path_join("", path);
    for (size_t end = strlen(place.text); end > 1 && place.text[end - 1] == '/'; end--)
        place.text[end - 1] = '\0';
    const nw_path folder = nw_path_parent(place.text);
    NW_TRY(nw_path_exists(folder.text, &found));
    if (!found)
        nw_warn("the folder %s, which is to hold %s, does not exist", folder.text, path);
    return NW_OK;
}

static nw_status warn_of_absent_paths(const nw_request *request, const nw_command *subject)
{
    /* The first operand has been opened. */
    for (const nw_option *option = nw_options + 1; option->name; option++) {
        const void *field = (const char *)request + option->offset;
        if (!nw_option_applies(option, subject))
            continue;
        if (option->kind == NW_VALUE_PATH && *(const char *const *)field)
            NW_TRY(warn_if_absent(option, *(const char *const *)field));
        const nw_strings *paths = field;
        for (int64_t index = 0; option->kind == NW_VALUE_PATHS && index < paths->count; index++)
            NW_TRY(warn_if_absent(option, paths->items[index]));
    }
    return NW_OK;
}

/* compress's options are not among them where they describe a store that is to be trained. */
static void warn_of_idle_options(const nw_request *request, const nw_command *subject)
{
    const bool trains = nw_option_applies(nw_option_find("dense"), subject);
    for (const nw_option *option = nw_options; option->name; option++) {
        const bool is_plans_own = option->commands == 1U << NW_COMMAND_PLAN;
        if (!(request->given & nw_option_bit(option)) || is_plans_own || nw_option_applies(option, subject) ||
            (trains && nw_option_applies(option, &nw_commands[NW_COMMAND_COMPRESS])))
            continue;
        nw_warn("%s%s has no effect on a plan of %s", option->operand ? "" : "--",
                option->operand ? option->help : option->name, subject->name);
    }
}

/* One job file serves several commands. If it has options for compress, its output is that command's store.
 */
static bool is_for_compress(const nw_request *request, const nw_command *subject)
{
    bool compresses = false;
    for (const nw_option *option = nw_options; option->name; option++)
        compresses |= json_object_get(request->job_values, option->name) &&
                      !nw_option_applies(option, subject) &&
                      nw_option_applies(option, &nw_commands[NW_COMMAND_COMPRESS]);
    return compresses && !(request->given & nw_option_bit(nw_option_find("output")));
}

nw_status nw_request_plan(const nw_request *request, json_t **result)
{
    const nw_command *subject = nw_request_subject(request);
    nw_job job = request->job;
    job.output = subject->operands[1] && !is_for_compress(request, subject) ? job.output : NULL;
    /* Without checkpoints, an evaluation would start over after each requeue. */
    if (subject->id == NW_COMMAND_EVAL && !job.checkpoint_dir)
        job.checkpoint_dir = ".";
    warn_of_idle_options(request, subject);
    NW_TRY(nw_read_partition(&job.plan.site));
    NW_TRY(nw_plan(&job, result));
    NW_TRY(warn_of_absent_paths(request, subject));
    return nw_sbatch_suggest(request, &job, *result);
}
