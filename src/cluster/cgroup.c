#include "cluster/cgroup.h"

#include <limits.h>
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MOUNT "/sys/fs/cgroup"

/* The one hierarchy of v2 names no controller. */
#define UNIFIED ""

typedef double limit_reader(const char *folder);

/* Word `index` of a file of one line. No limit is "max" in v2 and -1 in v1. */
static double number_in(const char *folder, const char *name, int index)
{
    char path[PATH_MAX + 32], words[2][32] = {"", ""};
    (void)snprintf(path, sizeof path, "%s/%s", folder, name);
    FILE *file = fopen(path, "re");
    if (!file)
        return INFINITY;
    double value = fscanf(file, "%31s %31s", words[0], words[1]) > index ? strtod(words[index], NULL) : 0;
    (void)fclose(file);
    return value > 0 ? value : INFINITY;
}

static bool lists(char *controllers, const char *wanted)
{
    while (controllers)
        if (strcmp(strsep(&controllers, ","), wanted) == 0)
            return true;
    return false;
}

/* Lines are NUMBER:CONTROLLER,...:GROUP. */
static void append_group(const char *controller, char folder[PATH_MAX])
{
    FILE *file = fopen("/proc/self/cgroup", "re");
    if (!file)
        return;
    for (char line[PATH_MAX]; fgets(line, sizeof line, file);) {
        char *group = line;
        (void)strsep(&group, ":");
        char *controllers = strsep(&group, ":");
        if (group && lists(controllers, controller)) {
            size_t used = strlen(folder);
            (void)snprintf(folder + used, PATH_MAX - used, "%.*s", (int)strcspn(group, "\n"), group);
            break;
        }
    }
    (void)fclose(file);
}

/* The walk ends at the mount, which is where a container sees its own group. */
static double lowest_limit(const char *controller, limit_reader *read_limit)
{
    char folder[PATH_MAX];
    size_t mount_length =
        (size_t)snprintf(folder, sizeof folder, MOUNT "%s%s", *controller ? "/" : "", controller);
    append_group(controller, folder);
    double limit = INFINITY;
    for (; strlen(folder) >= mount_length; *strrchr(folder, '/') = '\0')
        limit = fmin(limit, read_limit(folder));
    return limit;
}

static double memory_v1(const char *folder)
{
    return number_in(folder, "memory.limit_in_bytes", 0);
}

/* Past memory.high a process is not killed, but all but stopped. */
static double memory_v2(const char *folder)
{
    return fmin(number_in(folder, "memory.max", 0), number_in(folder, "memory.high", 0));
}

static double cores_of(double quota, double period)
{
    return isinf(period) ? INFINITY : quota / period;
}

static double cores_v1(const char *folder)
{
    return cores_of(number_in(folder, "cpu.cfs_quota_us", 0), number_in(folder, "cpu.cfs_period_us", 0));
}

static double cores_v2(const char *folder)
{
    return cores_of(number_in(folder, "cpu.max", 0), number_in(folder, "cpu.max", 1));
}

double nw_cgroup_memory_bytes(void)
{
    return fmin(lowest_limit("memory", memory_v1), lowest_limit(UNIFIED, memory_v2));
}

double nw_cgroup_cores(void)
{
    return fmin(lowest_limit("cpu", cores_v1), lowest_limit(UNIFIED, cores_v2));
}
