/* How much memory Slurm, the cgroup and the node leave a rank. */
#include <math.h>
#include <stdlib.h>

#include "store/paths.h"
#include "sweep/budget.h"

#define MIB (1LL << 20)

static double positive_or_infinite(const char *text)
{
    double value = text ? strtod(text, NULL) : 0;
    return value > 0 ? value : INFINITY;
}

/* The rest of the first line of a file that starts with `prefix`. */
static const char *find_line(const char *path, const char *prefix, char line[PATH_MAX])
{
    FILE *file = fopen(path, "re");
    const char *found = NULL;
    while (file && !found && fgets(line, PATH_MAX, file)) {
        line[strcspn(line, "\n")] = '\0';
        found = strstr(line, prefix);
    }
    if (file)
        (void)fclose(file);
    return found ? found + strlen(prefix) : NULL;
}

/* A limit on any group above ours binds us too. */
static double cgroup_limit(const char *marker, const char *mount, const char *file)
{
    char line[PATH_MAX], number[PATH_MAX];
    const char *group = find_line("/proc/self/cgroup", marker, line);
    nw_path folder = nw_path_join(mount, group ? group : "");
    double limit = INFINITY;
    while (strlen(folder.text) >= strlen(mount)) {
        limit =
            fmin(limit, positive_or_infinite(find_line(nw_path_join(folder.text, file).text, "", number)));
        *strrchr(folder.text, '/') = '\0';
    }
    return limit;
}

static double node_limit(void)
{
    char line[PATH_MAX];
    double limit = 1024 * positive_or_infinite(find_line("/proc/meminfo", "MemAvailable:", line));
    limit = fmin(limit, MIB * positive_or_infinite(getenv("SLURM_MEM_PER_NODE")));
    limit = fmin(limit, MIB * positive_or_infinite(getenv("SLURM_MEM_PER_CPU")) *
                            positive_or_infinite(getenv("SLURM_CPUS_ON_NODE")));
    limit = fmin(limit, cgroup_limit("0::/", "/sys/fs/cgroup", "memory.max"));
    return fmin(limit, cgroup_limit(":memory:/", "/sys/fs/cgroup/memory", "memory.limit_in_bytes"));
}

int64_t nw_memory_limit(nw_cluster *cluster, const nw_job *job)
{
    if (job->memory > 0)
        return job->memory;
    double share = node_limit() / nw_cluster_ranks_on_node(cluster);
    share = fmin(share, MIB * positive_or_infinite(getenv("SLURM_MEM_PER_CPU")) *
                            positive_or_infinite(getenv("SLURM_CPUS_PER_TASK")));
    /* The launcher and the page cache live within the same limit. */
    double negated = -fmin(0.9 * share, 0x1p62);
    nw_cluster_max(cluster, &negated, 1);
    return (int64_t)-negated;
}
