/* What the files of this folder share. */
#pragma once

#include <mpi.h>

#include "cluster/exchange.h"

enum { NW_TAG_ALARM = 1, NW_TAG_MOVE, NW_TAG_PIECES };
/* Up to the first, a transfer is one of MPI's own. The second is the most that is reduced at once. */
enum { NW_SMALL_BYTES = 4 << 10, NW_REDUCE_BYTES = 4 << 20 };

/* A piece on its way to or from another rank, a message at a time. */
typedef struct {
    char *base;
    nw_piece piece;
    int64_t posted_bytes;
    int other;
    bool arriving;
} nw_passage;

struct nw_cluster {
    MPI_Comm communicator; /* unset for one rank without MPI */
    nw_cluster *whole;     /* of a team */
    bool uses_mpi, started_mpi;
    int rank, size, ranks_on_node, fair_cores;
    bool alarmed;          /* another rank has told of a failure or stop that is not yet agreed on */
    MPI_Request *requests; /* [2 * size], of the exchange under way */
    nw_passage *passages;  /* likewise */
    int posted;
    MPI_Request *alarms; /* [size] */
    int64_t *offsets;    /* [size + 1] */
    void *terms;         /* [NW_REDUCE_BYTES] */

    MPI_Comm node; /* set if `keepers` is */
    int *keepers;  /* NULL, or [size]: for each rank, the first of those that share its memory */
    int *nodes;    /* the keepers, each once and in order */
    int node_count, ranks_sharing_memory, fewest_sharing_memory;

    /* The same for the part of a node's sharing ranks that keep to one NUMA domain. */
    MPI_Comm domain;
    int *domain_keepers;
    int ranks_in_domain, fewest_in_domain;
    bool spans_domains;    /* some node has several such parts, and they have not been refused a copy each */
    bool shares_by_domain; /* they hold a copy each, which their node's keeper hands them */

    int64_t sent_bytes; /* and received */
    nw_pool pool;
};

/* MPI_Waitall, asleep for most of a long wait. */
void nw_cluster_wait(MPI_Request *requests, int count);

/* Collective. Returns once every rank is here, and sees what the others wrote to shared memory. */
void nw_cluster_meet(nw_cluster *cluster);

/* Counts `bytes` that go both ways in each step of one of MPI's own collectives. */
void nw_cluster_count_small(nw_cluster *cluster, int64_t bytes);

static inline int nw_keeper_of(const nw_cluster *cluster, int rank)
{
    return cluster->keepers ? cluster->keepers[rank] : rank;
}

/* The first of the ranks that map the very pages that `rank` does. */
static inline int nw_copy_keeper_of(const nw_cluster *cluster, int rank)
{
    return cluster->shares_by_domain ? cluster->domain_keepers[rank] : nw_keeper_of(cluster, rank);
}

/* Collective. Finds out whether the ranks of `node`, which it takes over, can share memory. */
void nw_cluster_try_sharing(nw_cluster *cluster, MPI_Comm node, int *keepers, int *nodes);
/* Collective, after that. Groups the ranks that share memory by their NUMA `domain`. */
void nw_cluster_group_domains(nw_cluster *cluster, int domain, int *keepers);
