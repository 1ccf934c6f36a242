#include "base/process.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/hash.h"

/* Fields of /proc/PID/stat, numbered as in proc(5). */
enum { NAME_FIELD = 2, STATE_FIELD = 3, START_FIELD = 22, LINE_BYTES = 1024 };

/* Empty if the file cannot be read. */
static void read_line(const char *path, char line[LINE_BYTES])
{
    FILE *file = fopen(path, "re");
    if (!file || !fgets(line, LINE_BYTES, file))
        line[0] = '\0';
    if (file)
        (void)fclose(file);
}

static uint64_t this_node(void)
{
    char host[LINE_BYTES] = "", boot[LINE_BYTES];
    (void)gethostname(host, sizeof host - 1);
    read_line("/proc/sys/kernel/random/boot_id", boot);
    struct stat ids;
    return nw_hash_text(host, nw_hash_text(boot, stat("/proc/self/ns/pid", &ids) == 0 ? ids.st_ino : 0));
}

/* 0 if /proc does not tell, and -1 for a zombie. */
static int64_t start_of(int64_t id)
{
    char path[64], line[LINE_BYTES];
    snprintf(path, sizeof path, "/proc/%lld/stat", (long long)id);
    read_line(path, line);
    /* The name is in parentheses, and may hold spaces. */
    const char *at = strrchr(line, ')');
    for (int field = NAME_FIELD + 1; at && field <= START_FIELD; field++) {
        at = strchr(at + 1, ' ');
        if (at && field == STATE_FIELD && at[1] == 'Z')
            return -1;
    }
    return at ? strtoll(at, NULL, 10) : 0;
}

nw_process nw_process_self(void)
{
    return (nw_process){this_node(), getpid(), start_of(getpid())};
}

nw_process_state nw_process_probe(const nw_process *process)
{
    if (process->id <= 0 || process->node != this_node())
        return NW_PROCESS_UNKNOWN;
    if (kill((pid_t)process->id, 0) != 0 && errno == ESRCH)
        return NW_PROCESS_ENDED;
    int64_t start = start_of(process->id);
    if (start == 0 || process->start == 0)
        return NW_PROCESS_UNKNOWN;
    return start == process->start ? NW_PROCESS_LIVES : NW_PROCESS_ENDED;
}

int64_t nw_slurm_job(void)
{
    const char *text = getenv("SLURM_JOB_ID");
    const int64_t id = text ? strtoll(text, NULL, 10) : 0;
    return id > 0 ? id : 0;
}
