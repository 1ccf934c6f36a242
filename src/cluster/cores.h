/* The cores of this process. Under OMP_PROC_BIND or OMP_PLACES, the OpenMP runtime pins the first thread
 * before main, so that thread's affinity mask, which new threads inherit, is only a part of them. */
#pragma once

#include <sched.h>

/* The cores that a team of OpenMP threads can run on; at least one. */
cpu_set_t nw_cores_allowed(void);

/* How many cores' worth Slurm and the cgroup's quota grant one of a node's ranks, which neither need enforce
 * through the affinity mask. At least one, and CPU_SETSIZE where nothing is said. */
int nw_cores_granted(int ranks_on_node);

/* Lets the calling thread, a helper that works beside the main team, run on any of them. */
void nw_cores_unpin_thread(void);
