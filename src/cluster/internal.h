/* What the files of this folder share. */
#pragma once

#include <mpi.h>

#include "base/memory.h"
#include "cluster/cluster.h"

enum { NW_TAG_ALARM = 1, NW_TAG_MOVE, NW_TAG_PIECES };

struct nw_cluster {
    MPI_Comm communicator; /* unset for one rank without MPI */
    nw_cluster *whole;     /* of a team */
    bool uses_mpi, started_mpi;
    int rank, size, ranks_on_node, fair_cores;
    bool alarmed;          /* another rank has told of a failure or stop that is not yet agreed on */
    MPI_Request *requests; /* [2 * size] */
    int *counts;           /* [2 * size] */
    int64_t *offsets;      /* [size + 1] */
    nw_pool pool;
};

/* MPI_Waitall, asleep for most of a long wait. */
void nw_cluster_wait(MPI_Request *requests, int count);
