/* NUMA domains. A page lies in the domain of the core that first touches it, so a rank that stays on one
 * domain's cores has its buffers there. */
#pragma once

#include <mpi.h>
#include <sched.h>

#include "base/status.h"

enum { NW_MAX_DOMAINS = 64 };

typedef struct {
    int count;
    cpu_set_t cores[NW_MAX_DOMAINS];
} nw_domains;

/* Local. Those that the kernel lists, or none where it does not. NOWAG_NUMA takes their place: "off", or each
 * one's cores, as in "0-15,32-47:16-31,48-63". NW_BAD_INPUT, and none, if it is neither. */
nw_status nw_find_domains(nw_domains *domains);

/* Local. The one that has all of these cores, or else domains->count. */
int nw_domain_of(const nw_domains *domains, const cpu_set_t *cores);

/* Collective over a node's ranks, before they start threads. If all may use the same cores, and both they and
 * those cores divide evenly among several domains, then each keeps to one domain from now on. */
void nw_spread_over_domains(const nw_domains *domains, MPI_Comm node);
