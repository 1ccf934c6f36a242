#include "request/partition.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/file.h"
#include "base/numbers.h"

#define MIB (1LL << 20)
#define ADVICE "give --cores-per-node, --memory-per-node and --max-time, which Slurm is then not asked for"

enum { MOST_KINDS = 256 };

static nw_status collect_output(int descriptor, pid_t child, const char *program, char **text)
{
    size_t capacity = 0;
    FILE *stream = fdopen(descriptor, "r");
    const ssize_t size = stream ? getdelim(text, &capacity, '\0', stream) : -1;
    const bool failed = !stream || ferror(stream);
    (void)(stream ? fclose(stream) : close(descriptor));
    int outcome = 0;
    while (waitpid(child, &outcome, 0) < 0 && errno == EINTR)
        continue;
    if (failed)
        return nw_fail(NW_FAILED, "cannot read the answer of %s; " ADVICE, program);
    if (size <= 0)
        return nw_fail(NW_BAD_INPUT, "%s has nothing to say of that partition; " ADVICE, program);
    if (outcome != 0)
        return nw_fail(NW_BAD_INPUT, "%s says \"%.*s\"; name another --partition, or " ADVICE, program,
                       (int)nw_min((int64_t)strcspn(*text, "\n"), 300), *text);
    return NW_OK;
}

/* Runs a program without a shell. *text has its output and its messages; free it whatever the status. */
static nw_status ask(const char *const *words, char **text)
{
    int ends[2];
    posix_spawn_file_actions_t actions;
    if (pipe2(ends, O_CLOEXEC) != 0)
        return nw_fail(NW_FAILED, "cannot run %s: %s", words[0], strerror(errno));
    pid_t child = 0;
    int error = posix_spawn_file_actions_init(&actions);
    if (error == 0) {
        for (int stream = STDOUT_FILENO; stream <= STDERR_FILENO && error == 0; stream++)
            error = posix_spawn_file_actions_adddup2(&actions, ends[1], stream);
        error = error ? error : posix_spawnp(&child, words[0], &actions, NULL, (char *const *)words, environ);
        posix_spawn_file_actions_destroy(&actions);
    }
    close(ends[1]);
    if (error == 0)
        return collect_output(ends[0], child, words[0], text);
    close(ends[0]);
    return nw_fail(NW_BAD_INPUT, "--partition needs Slurm's %s, which cannot be run here (%s); " ADVICE,
                   words[0], strerror(error));
}

/* What follows " KEY=", or "". */
static const char *value_of(const char *facts, const char *key)
{
    const size_t length = strlen(key);
    for (const char *at = facts; (at = strstr(at, key)); at++)
        if (at > facts && isspace((unsigned char)at[-1]) && at[length] == '=')
            return at + length + 1;
    return "";
}

/* 0 for UNLIMITED. */
static int64_t number_of(const char *facts, const char *key)
{
    return nw_min(nw_max(strtoll(value_of(facts, key), NULL, 10), 0), INT32_MAX);
}

/* [DAYS-]HOURS:MINUTES:SECONDS, or 0 for UNLIMITED. */
static double seconds_of(const char *clock)
{
    char *end = NULL;
    double first = (double)strtoll(clock, &end, 10);
    if (*end == '-')
        first = 24 * first + (double)strtoll(end + 1, &end, 10);
    while (*end == ':')
        first = 60 * first + (double)strtoll(end + 1, &end, 10);
    return first;
}

/* Of two limits, where 0 is none. */
static int64_t lower(int64_t one, int64_t other)
{
    return one && other ? nw_min(one, other) : one + other;
}

typedef struct {
    int64_t count, cpus, mebibytes, sockets, socket_cores;
} node_kind;

static int read_kinds(const char *listing, node_kind *kinds)
{
    int count = 0;
    for (const char *line = listing; *line && count < MOST_KINDS; line += strspn(line, "\n")) {
        int64_t numbers[5];
        bool is_whole = true;
        const char *end = line + strcspn(line, "\n");
        for (size_t field = 0; field < NW_COUNT(numbers); field++) {
            char *after = NULL;
            numbers[field] = nw_min(strtoll(line, &after, 10), INT32_MAX);
            is_whole &= numbers[field] > 0 && after <= end;
            line = after + (*after == '+');
        }
        if (is_whole)
            kinds[count++] = (node_kind){numbers[0], numbers[1], numbers[2], numbers[3], numbers[4]};
        line = end;
    }
    return count;
}

/* How many nodes are at least of that size. */
static int64_t nodes_with(const node_kind *kinds, int count, int64_t cpus, int64_t mebibytes)
{
    int64_t nodes = 0;
    for (const node_kind *kind = kinds; kind < kinds + count; kind++)
        nodes += kind->cpus >= cpus && kind->mebibytes >= mebibytes ? kind->count : 0;
    return nodes;
}

static nw_status complete(const char *facts, const char *listing, nw_site_options *site)
{
    node_kind kinds[MOST_KINDS];
    const int count = read_kinds(listing, kinds);
    if (count == 0)
        return nw_fail(NW_BAD_INPUT, "sinfo lists no node in partition %s; " ADVICE, site->partition);
    const node_kind *usual = kinds;
    for (const node_kind *kind = kinds; kind < kinds + count; kind++)
        usual = kind->count > usual->count ? kind : usual;
    site->cpus_per_core = nw_max(usual->cpus / (usual->sockets * usual->socket_cores), 1);
    const int64_t cpus = lower(usual->cpus, number_of(facts, "MaxCPUsPerNode"));
    site->cores = lower(site->cores, nw_max(cpus / site->cpus_per_core, 1));
    site->sockets = nw_ceil_div(site->cores, usual->socket_cores);
    site->memory_per_cpu = MIB * number_of(facts, "MaxMemPerCPU");
    site->memory =
        lower(lower(site->memory, MIB * lower(usual->mebibytes, number_of(facts, "MaxMemPerNode"))),
              site->memory_per_cpu * site->cpus_per_core * site->cores);
    site->max_time = (double)lower((int64_t)site->max_time, (int64_t)seconds_of(value_of(facts, "MaxTime")));
    site->fewest_nodes = nw_max(number_of(facts, "MinNodes"), 1);
    site->most_nodes = lower(nodes_with(kinds, count, site->cores * site->cpus_per_core, site->memory / MIB),
                             number_of(facts, "MaxNodes"));
    return NW_OK;
}

nw_status nw_read_partition(nw_site_options *site)
{
    if (!site->partition || (site->cores && site->memory && site->max_time > 0))
        return NW_OK;
    if (!site->partition[0] || site->partition[0] == '-')
        return nw_fail(NW_BAD_INPUT, "--partition expects the name of a partition, not \"%.200s\"",
                       site->partition);
    char *facts = NULL, *listing = NULL, *choice = nw_format("--partition=%s", site->partition);
    const char *const showing[] = {"scontrol", "--oneliner", "show", "partition", site->partition, NULL};
    const char *const listing_words[] = {"sinfo", "--noheader", "--exact", choice, "--format=%D %c %m %X %Y",
                                         NULL};
    nw_status status = choice ? ask(showing, &facts) : NW_FAILED;
    if (status == NW_OK)
        status = ask(listing_words, &listing);
    if (status == NW_OK)
        status = complete(facts, listing, site);
    free(facts);
    free(listing);
    free(choice);
    return status;
}
