#include "request/sbatch.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/numbers.h"
#include "base/shell_words.h"
#include "commands/plan/queue.h"
#include "store/manifest.h"
#include "store/packed_folder.h"

#define MEMORY_MARGIN 1.15
/* The latter is the batch scripts' own cap. */
enum { MEBIBYTE = 1 << 20, USUAL_MOST_REQUEUES = 20 };

/* One that starts with a dash would be taken for an option. */
static void print_operand(FILE *line, const char *path)
{
    nw_print_joined_word(line, path[0] == '-' ? "./" : "", path);
}

/* The scripts lie near the program, whether that is installed or in the checkout's build folder. */
static void print_script(FILE *line, const char *name)
{
    static const char *const places[] = {"../share/nowag", ".."};
    char program[PATH_MAX] = "", found[PATH_MAX];
    char *slash = readlink("/proc/self/exe", program, sizeof program - 1) > 0 ? strrchr(program, '/') : NULL;
    for (size_t place = 0; slash && place < NW_COUNT(places); place++) {
        char *path = nw_format("%.*s/%s/slurm/%s", (int)(slash - program), program, places[place], name);
        bool exists = path && realpath(path, found);
        free(path);
        if (exists) {
            nw_print_shell_word(line, found);
            return;
        }
    }
    fprintf(line, " slurm/%s", name);
}

static long long planned(const json_t *plan, const char *key)
{
    return json_integer_value(json_object_get(plan, key));
}

static void print_size(FILE *line, const nw_job *job, const json_t *plan)
{
    const long long threads = planned(plan, "threads"), together = planned(plan, "ranks_per_node"),
                    node_bytes = planned(json_object_get(plan, "allocation"), "bytes_per_node");
    fprintf(line, " --ntasks=%lld --cpus-per-task=%lld", planned(plan, "ranks"),
            threads * nw_max(job->plan.site.cpus_per_core, 1));
    if (node_bytes) {
        fprintf(line, " --nodes=%lld --ntasks-per-node=%lld --mem=%lldM", planned(plan, "nodes"), together,
                node_bytes / MEBIBYTE);
        return;
    }
    const int64_t bytes =
        nw_max(job->sweep.memory, (int64_t)(MEMORY_MARGIN * (double)planned(plan, "peak_bytes_per_rank")));
    fprintf(line, " --mem-per-cpu=%lldM", (long long)nw_ceil_div(bytes, threads * MEBIBYTE));
    if (job->plan.ranks_per_node > 1)
        fprintf(line, " --ntasks-per-node=%lld", together);
}

static void print_time(FILE *line, const json_t *plan)
{
    const json_t *allocation = json_object_get(plan, "allocation");
    const long long minutes = planned(allocation, "minutes"),
                    warning = planned(allocation, "warning_seconds"),
                    most_requeues = 2 * planned(plan, "requeues");
    fprintf(line, " --time=%lld:%02lld:00", minutes / 60, minutes % 60);
    if (warning != NW_USUAL_WARNING_SECONDS)
        fprintf(line, " --signal=B:USR1@%lld", warning);
    if (most_requeues > USUAL_MOST_REQUEUES)
        fprintf(line, " --export=ALL,NOWAG_MAX_REQUEUES=%lld", most_requeues);
}

/* The job is named after its output, or else after its command. */
static void print_names(FILE *line, const nw_job *job, const nw_command *command)
{
    nw_path output = nw_path_join("", job->output ? job->output : command->name);
    for (size_t end = strlen(output.text); end > 1 && output.text[end - 1] == '/'; end--)
        output.text[end - 1] = '\0';
    nw_print_joined_word(line, "--job-name=nowag-", nw_path_name(output.text));
    if (job->plan.site.account)
        nw_print_joined_word(line, "--account=", job->plan.site.account);
    if (job->plan.site.partition)
        nw_print_joined_word(line, "--partition=", job->plan.site.partition);
}

/* A flag is --NAME, --no-NAME or --NAME=VALUE. */
static bool belongs_to(const nw_command *command, const char *flag)
{
    char name[64];
    (void)snprintf(name, sizeof name, "%.*s", (int)strcspn(flag + 2, "="), flag + 2);
    const nw_option *option = nw_option_find(name);
    if (!option && strncmp(name, "no-", 3) == 0)
        option = nw_option_find(name + 3);
    return strcmp(name, "json") != 0 && strcmp(name, "quiet") != 0 &&
           (!option || nw_option_applies(option, command));
}

static bool has_value(const nw_request *request, const char *name)
{
    return name && (request->given & nw_option_bit(nw_option_find(name)) ||
                    json_object_get(request->job_values, name));
}

/* The user's own words, and capitals for what a plan does not need but a job does. */
static void print_arguments(FILE *line, const nw_request *request, const nw_job *job,
                            const nw_command *command)
{
    struct stat about;
    const bool is_folder = stat(job->model, &about) == 0 && S_ISDIR(about.st_mode),
               trains = nw_option_applies(nw_option_find("dense"), command);
    const char *model = job->model_name ? job->model_name : is_folder ? job->model : "MODEL";
    bool is_store = false;
    (void)nw_detect_store(job->model, &is_store);
    if (!is_store)
        (void)nw_detect_packed_folder(job->model, &is_store);
    if (command->id != NW_COMMAND_COMPRESS || nw_command_find(model))
        nw_print_shell_word(line, command->name);
    const char *store = request->job.output && !job->output ? request->job.output : command->operands[0];
    print_operand(line, trains && !is_store ? store : model);
    if (command->operands[1])
        print_operand(line, job->output ? job->output : command->operands[1]);
    if (trains && !has_value(request, "dense")) {
        nw_print_shell_word(line, "--dense");
        print_operand(line, is_store ? "MODEL" : model);
    }
    for (int64_t flag = 0; flag < request->flags.count; flag++)
        if (belongs_to(command, request->flags.items[flag]))
            nw_print_shell_word(line, request->flags.items[flag]);
    if (job->checkpoint_dir && !request->job.checkpoint_dir)
        nw_print_joined_word(line, "--checkpoint-dir=", job->checkpoint_dir);
    for (int need = trains; need < NW_NEEDS && command->needs[need][0]; need++) {
        const char *const *either = command->needs[need];
        if (!has_value(request, either[0]) && !has_value(request, either[1]))
            fprintf(line, " --%s=%s", either[0], nw_option_find(either[0])->placeholder);
    }
}

nw_status nw_sbatch_suggest(const nw_request *request, const nw_job *job, json_t *plan)
{
    const nw_command *command = nw_request_subject(request);
    char *text = NULL;
    size_t size = 0;
    FILE *line = open_memstream(&text, &size);
    if (!line)
        return nw_fail(NW_FAILED, "out of memory");
    fputs("sbatch", line);
    print_size(line, job, plan);
    print_time(line, plan);
    print_names(line, job, command);
    print_script(line, planned(plan, "ranks") == 1 ? "one-node.sbatch" : "multi-node.sbatch");
    print_arguments(line, request, job, command);
    /* Otherwise a rank would start a thread for each of a core's hardware threads. */
    if (job->plan.site.cpus_per_core > 1 && !job->sweep.threads)
        fprintf(line, " --threads=%lld", planned(plan, "threads"));
    /* A path that is not UTF-8 cannot go into JSON; the plan is still good without the line. */
    if (fclose(line) == 0)
        json_object_set_new(plan, "sbatch", json_string(text));
    free(text);
    return NW_OK;
}
