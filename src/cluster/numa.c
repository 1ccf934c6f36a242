#include "cluster/numa.h"

#include <ctype.h>
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cluster/cores.h"

#define VARIABLE "NOWAG_NUMA"
#define FOLDER "/sys/devices/system/node"

/* A list such as "0-3,8". Returns where it ends, or NULL if it is malformed. */
static const char *parse_list(const char *text, cpu_set_t *members)
{
    CPU_ZERO(members);
    for (char *end = NULL; isdigit((unsigned char)*text); text = end + 1) {
        const long first = strtol(text, &end, 10),
                   last = *end == '-' && isdigit((unsigned char)end[1]) ? strtol(end + 1, &end, 10) : first;
        if (last < first || last >= CPU_SETSIZE)
            return NULL;
        for (long member = first; member <= last; member++)
            CPU_SET(member, members);
        if (*end != ',')
            return end;
    }
    return NULL;
}

static bool read_list(const char *path, cpu_set_t *members)
{
    char text[8 * CPU_SETSIZE];
    FILE *file = fopen(path, "re");
    const bool is_read = file && fgets(text, sizeof text, file) && parse_list(text, members);
    if (file)
        (void)fclose(file);
    return is_read;
}

static void ask_kernel(nw_domains *domains)
{
    cpu_set_t numbers;
    if (!read_list(FOLDER "/has_cpu", &numbers) || CPU_COUNT(&numbers) > NW_MAX_DOMAINS)
        return;
    for (int number = 0; number < CPU_SETSIZE; number++) {
        char path[64];
        (void)snprintf(path, sizeof path, FOLDER "/node%d/cpulist", number);
        if (CPU_ISSET(number, &numbers) && read_list(path, &domains->cores[domains->count]))
            domains->count++;
    }
}

nw_status nw_find_domains(nw_domains *domains)
{
    const char *setting = getenv(VARIABLE);
    domains->count = 0;
    if (!setting || !*setting) {
        ask_kernel(domains);
        return NW_OK;
    }
    if (strcmp(setting, "off") == 0)
        return NW_OK;
    for (const char *text = setting; domains->count < NW_MAX_DOMAINS; text++) {
        text = parse_list(text, &domains->cores[domains->count++]);
        if (text && !*text)
            return NW_OK;
        if (!text || *text != ':')
            break;
    }
    domains->count = 0;
    return nw_fail(NW_BAD_INPUT, VARIABLE " is '%s'; use off, or each domain's cores, as in 0-15:16-31",
                   setting);
}

int nw_domain_of(const nw_domains *domains, const cpu_set_t *cores)
{
    for (int domain = 0; domain < domains->count; domain++) {
        cpu_set_t common;
        CPU_AND(&common, cores, &domains->cores[domain]);
        if (CPU_EQUAL(&common, cores))
            return domain;
    }
    return domains->count;
}

/* The domains that have some of `cores`, each cut down to those. None unless that divides them evenly. */
static void divide_evenly(const nw_domains *domains, const cpu_set_t *cores, nw_domains *parts)
{
    parts->count = 0;
    for (int domain = 0; domain < domains->count; domain++) {
        CPU_AND(&parts->cores[parts->count], cores, &domains->cores[domain]);
        parts->count += CPU_COUNT(&parts->cores[parts->count]) > 0;
    }
    for (int part = 0; part < parts->count; part++)
        if (CPU_COUNT(&parts->cores[part]) * parts->count != CPU_COUNT(cores))
            parts->count = 0;
}

void nw_spread_over_domains(const nw_domains *domains, MPI_Comm node)
{
    int place = 0, ranks = 0;
    MPI_Comm_rank(node, &place);
    MPI_Comm_size(node, &ranks);
    const cpu_set_t own = nw_cores_allowed();
    cpu_set_t of_any;
    MPI_Allreduce(&own, &of_any, sizeof own, MPI_BYTE, MPI_BOR, node);
    nw_domains parts;
    divide_evenly(domains, &own, &parts);
    /* OpenMP's places are fixed by now, and would take threads back out of the domain. */
    int spreads = CPU_EQUAL(&own, &of_any) && parts.count > 1 && ranks % parts.count == 0 &&
                  omp_get_proc_bind() == omp_proc_bind_false;
    MPI_Allreduce(MPI_IN_PLACE, &spreads, 1, MPI_INT, MPI_LAND, node);
    if (spreads && parts.count > 1)
        (void)sched_setaffinity(0, sizeof own, &parts.cores[place / (ranks / parts.count)]);
}
