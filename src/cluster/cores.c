#include "cluster/cores.h"

#include <math.h>
#include <omp.h>
#include <stdbool.h>

#include "cluster/cgroup.h"
#include "cluster/launcher.h"

/* The remaining policy, `primary`, keeps a team in the place of its first thread. */
static bool teams_span_places(void)
{
    omp_proc_bind_t policy = omp_get_proc_bind();
    return policy == omp_proc_bind_true || policy == omp_proc_bind_close || policy == omp_proc_bind_spread;
}

static void add_place(int place, cpu_set_t *cores)
{
    int ids[CPU_SETSIZE], count = omp_get_place_num_procs(place);
    if (count > CPU_SETSIZE)
        return;
    omp_get_place_proc_ids(place, ids);
    for (int at = 0; at < count; at++)
        CPU_SET(ids[at], cores);
}

cpu_set_t nw_cores_allowed(void)
{
    cpu_set_t cores;
    CPU_ZERO(&cores);
    for (int place = 0; teams_span_places() && place < omp_get_num_places(); place++)
        add_place(place, &cores);
    if (CPU_COUNT(&cores) == 0 && sched_getaffinity(0, sizeof cores, &cores) != 0)
        CPU_SET(0, &cores);
    return cores;
}

int nw_cores_granted(int ranks_on_node)
{
    double cores = fmin(nw_cgroup_cores() / ranks_on_node, CPU_SETSIZE);
    long allotted = nw_launched_cores(ranks_on_node);
    return (int)fmax(1, allotted > 0 ? fmin(cores, (double)allotted) : cores);
}

void nw_cores_unpin_thread(void)
{
    if (!teams_span_places())
        return;
    cpu_set_t cores = nw_cores_allowed();
    /* The runtime pins a thread as it enters its first parallel region, so this must come after that. */
#pragma omp parallel num_threads(1)
    (void)sched_setaffinity(0, sizeof cores, &cores);
}
