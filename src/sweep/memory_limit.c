/* How much memory Slurm, the cgroup, `ulimit` and the node leave a rank. */
#include <math.h>
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cluster/cgroup.h"
#include "sweep/budget.h"
#include "sweep/states.h"

#define MIB (1LL << 20)

static double positive_or_infinite(const char *text)
{
    double value = text ? strtod(text, NULL) : 0;
    return value > 0 ? value : INFINITY;
}

static double available_bytes(void)
{
    static const char label[] = "MemAvailable:";
    FILE *file = fopen("/proc/meminfo", "re");
    if (!file)
        return INFINITY;
    double bytes = INFINITY;
    for (char line[128]; fgets(line, sizeof line, file);)
        if (strncmp(line, label, strlen(label)) == 0)
            bytes = 1024 * positive_or_infinite(line + strlen(label));
    (void)fclose(file);
    return bytes;
}

/* Slurm's 0, from --mem=0, is the whole node. */
static double node_limit(void)
{
    double limit = fmin(available_bytes(), nw_cgroup_memory_bytes());
    limit = fmin(limit, MIB * positive_or_infinite(getenv("SLURM_MEM_PER_NODE")));
    return fmin(limit, MIB * positive_or_infinite(getenv("SLURM_MEM_PER_CPU")) *
                           positive_or_infinite(getenv("SLURM_CPUS_ON_NODE")));
}

/* The background thread has a team of its own, and a few more threads keep watch. Buffers that are only
 * partly touched take more addresses than memory. */
static double address_space_limit(void)
{
    const int64_t room = nw_address_space_room(2 * omp_get_max_threads() + 2);
    return room < INT64_MAX ? 0.9 * (double)room : INFINITY;
}

void nw_note_memory_rules(nw_cluster *cluster, const nw_sweep_options *options, nw_extent *extent)
{
    double worst[] = {nw_scratch_is_in_memory(options->scratch), -address_space_limit()};
    nw_cluster_max(cluster, worst, 2);
    extent->scratch_in_memory = worst[0] > 0;
    extent->address_space = isfinite(worst[1]) ? (int64_t)fmax(-worst[1], 1) : 0;
}

int64_t nw_memory_limit(nw_cluster *cluster, const nw_sweep_options *options)
{
    if (options->memory > 0)
        return options->memory;
    double share = node_limit() / nw_cluster_ranks_on_node(cluster);
    share = fmin(share, MIB * positive_or_infinite(getenv("SLURM_MEM_PER_CPU")) *
                            positive_or_infinite(getenv("SLURM_CPUS_PER_TASK")));
    double negated = -fmin(NW_BUDGET_SHARE * share, 0x1p62);
    nw_cluster_max(cluster, &negated, 1);
    return (int64_t)-negated;
}
