/* The limits of this process's control group and those above it, in cgroup v1 or v2. Both calls are local,
 * and give INFINITY where there is no limit. A cpuset needs no call: it narrows the affinity mask. */
#pragma once

double nw_cgroup_memory_bytes(void);

/* The CPU quota, in cores kept busy. */
double nw_cgroup_cores(void);
