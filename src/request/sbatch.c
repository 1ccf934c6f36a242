#include "request/sbatch.h"

#include <ctype.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/numbers.h"
#include "store/manifest.h"
#include "store/packed_folder.h"

#define MEMORY_MARGIN 1.15
#define TIME_MARGIN 1.3
/* The batch scripts stop a job ten minutes before its limit, and Slurm may warn a minute early. */
enum { SPARE_MINUTES = 15, MEBIBYTE = 1 << 20 };

void nw_print_shell_word(FILE *line, const char *word)
{
    bool plain = true;
    for (const char *at = word; *at; at++)
        plain = plain && (isalnum((unsigned char)*at) || strchr("+,-./:=@_%", *at));
    fputs(plain ? " " : " '", line);
    for (const char *at = word; *at; at++)
        if (*at == '\'')
            fputs("'\\''", line);
        else
            fputc(*at, line);
    fputs(plain ? "" : "'", line);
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

static int64_t planned(const json_t *plan, const char *key, double margin)
{
    return (int64_t)(json_number_value(json_object_get(plan, key)) * margin);
}

static void print_resources(FILE *line, const nw_job *job, const json_t *plan)
{
    int64_t ranks = planned(plan, "ranks", 1), threads = nw_max(1, planned(plan, "threads", 1));
    int64_t bytes = nw_max(job->sweep.memory, planned(plan, "peak_bytes_per_rank", MEMORY_MARGIN));
    int64_t minutes = planned(plan, "seconds", TIME_MARGIN / 60) + SPARE_MINUTES;
    fprintf(line, "sbatch --ntasks=%lld --cpus-per-task=%lld --mem-per-cpu=%lldM --time=%lld:%02d:00",
            (long long)ranks, (long long)threads, (long long)nw_ceil_div(bytes, threads * MEBIBYTE),
            (long long)(minutes / 60), (int)(minutes % 60));
    if (job->plan.ranks_per_node > 1)
        fprintf(line, " --ntasks-per-node=%lld", (long long)nw_min(job->plan.ranks_per_node, ranks));
    print_script(line, ranks == 1 ? "one-node.sbatch" : "multi-node.sbatch");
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

/* The user's own words, and capitals for what a plan does not need but a job does. */
static void print_arguments(FILE *line, const nw_request *request)
{
    const nw_job *job = &request->job;
    struct stat about;
    const bool is_folder = stat(job->model, &about) == 0 && S_ISDIR(about.st_mode);
    const nw_command *command = nw_command_find(nw_planned_names[job->plan.command]);
    const char *model = job->model_name ? job->model_name : is_folder ? job->model : "MODEL";
    if (command->id == NW_COMMAND_DISTILL) {
        bool is_store = false;
        (void)nw_detect_store(job->model, &is_store);
        if (!is_store)
            (void)nw_detect_packed_folder(job->model, &is_store);
        const char *words[] = {command->name, is_store ? model : "STORE", "OUT", "--dense",
                               is_store ? "MODEL" : model};
        for (size_t word = 0; word < NW_COUNT(words); word++)
            nw_print_shell_word(line, words[word]);
    } else {
        nw_print_shell_word(line, model);
        if (!json_object_get(request->job_values, "output"))
            nw_print_shell_word(line, "STORE");
    }
    for (int64_t flag = 0; flag < request->flags.count; flag++)
        if (belongs_to(command, request->flags.items[flag]))
            nw_print_shell_word(line, request->flags.items[flag]);
    if (job->sweep.calib.count == 0 && !job->recipe.stats)
        nw_print_shell_word(line, "--calib=TEXT");
}

nw_status nw_sbatch_suggest(const nw_request *request, json_t *plan)
{
    char *text = NULL;
    size_t size = 0;
    FILE *line = open_memstream(&text, &size);
    if (!line)
        return nw_fail(NW_FAILED, "out of memory");
    print_resources(line, &request->job, plan);
    print_arguments(line, request);
    /* A path that is not UTF-8 cannot go into JSON; the plan is still good without the line. */
    if (fclose(line) == 0)
        json_object_set_new(plan, "sbatch", json_string(text));
    free(text);
    return NW_OK;
}
