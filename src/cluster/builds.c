#include "cluster/builds.h"

#include <limits.h>
#include <mpi.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum { MOST_PARTS = 15 };

typedef struct {
    char name[24], value[104];
} build_part;

typedef struct {
    char host[128];
    build_part parts[MOST_PARTS];
} build_record;

_Static_assert(sizeof(build_record) == 2048, "builds of every age send this many bytes");

static build_record own;

void nw_builds_declare(const char *name, const char *value)
{
    for (build_part *part = own.parts; part < own.parts + MOST_PARTS; part++)
        if (!part->name[0] || strcmp(part->name, name) == 0) {
            *part = (build_part){0};
            (void)snprintf(part->name, sizeof part->name, "%s", name);
            (void)snprintf(part->value, sizeof part->value, "%s", value);
            return;
        }
}

/* What follows the name and number tells of the machine that built it. */
static void declare_mpi(void)
{
    char version[MPI_MAX_LIBRARY_VERSION_STRING] = "";
    int length = 0;
    MPI_Get_library_version(version, &length);
    version[strcspn(version, ",\n")] = '\0';
    for (char *tab = strchr(version, '\t'); tab; tab = strchr(tab, '\t'))
        *tab = ' ';
    nw_builds_declare("MPI", version);
}

static const char *value_in(const build_record *record, const char *name)
{
    for (const build_part *part = record->parts; part < record->parts + MOST_PARTS; part++)
        if (strcmp(part->name, name) == 0)
            return part->value;
    return "";
}

static nw_status refuse(const build_record *first, const build_record *other, int rank, int unlike)
{
    nw_set_message("the builds of rank 0 on %s and rank %d on %s differ", first->host, rank, other->host);
    const char *joint = ":";
    for (const build_part *part = first->parts; part < first->parts + MOST_PARTS && part->name[0]; part++) {
        const char *value = value_in(other, part->name);
        if (strcmp(part->value, value) == 0)
            continue;
        nw_set_message("%s%s %s '%s' against '%s'", nw_message(), joint, part->name, part->value, value);
        joint = ",";
    }
    if (unlike > 1)
        nw_set_message("%s (%d ranks differ from rank 0)", nw_message(), unlike);
    return nw_fail(NW_BAD_INPUT, "%s; give every rank the same program and libraries", nw_message());
}

nw_status nw_builds_match(int communicator)
{
    MPI_Comm ranks = MPI_Comm_f2c(communicator);
    declare_mpi();
    (void)gethostname(own.host, sizeof own.host - 1);
    build_record first = own, other = own;
    MPI_Bcast(&first, sizeof first, MPI_BYTE, 0, ranks);
    int unlike = memcmp(first.parts, own.parts, sizeof own.parts) != 0, lowest = INT_MAX;
    if (unlike)
        MPI_Comm_rank(ranks, &lowest);
    MPI_Allreduce(MPI_IN_PLACE, &unlike, 1, MPI_INT, MPI_SUM, ranks);
    if (unlike == 0)
        return NW_OK;
    MPI_Allreduce(MPI_IN_PLACE, &lowest, 1, MPI_INT, MPI_MIN, ranks);
    MPI_Bcast(&other, sizeof other, MPI_BYTE, lowest, ranks);
    return refuse(&first, &other, lowest, unlike);
}

void nw_builds_part(void)
{
    MPI_Barrier(MPI_COMM_WORLD);
    MPI_Finalize();
}
