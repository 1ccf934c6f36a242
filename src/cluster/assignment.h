/* Assigning numbered items, such as windows, to the ranks, and adding up one term for each in their order. */
#pragma once

#include "cluster/cluster.h"

/* At most one item a rank. Item i is owned by rank i % size. Counted on from the first owner, the ranks take
 * the items in turn; so where there are ranks to spare, an item has a team, whose first member is its owner.
 */
typedef struct {
    nw_range items;
    bool in_teams; /* otherwise the spare ranks rest */
} nw_assignment;

typedef struct {
    int64_t item; /* -1 for a rank that rests */
    int member, members;
} nw_role;

/* Local. The next assignment of the items from `first` to `end`, which keeps most ranks busy if no item can
 * use more than `most_members`. */
nw_assignment nw_next_assignment(int ranks, int64_t first, int64_t end, int64_t most_members);

/* Local. What falls to a rank. */
nw_role nw_role_of(int ranks, nw_assignment assignment, int rank);

/* A sum of floats[rows, columns], one term for each item of an assignment from the `first` on. Each rank
 * keeps its share of the columns. The members of a team each make some columns of their term. */
typedef struct {
    nw_assignment assignment;
    int64_t first, rows, columns;
} nw_fold;

/* Local. The columns that this rank must make. */
nw_range nw_fold_columns(const nw_cluster *cluster, const nw_fold *fold);

/* Collective. From made[rows, those columns], adds every term to sum[rows, own share], in an order that does
 * not depend on the rank count. `scratch` holds rows * (columns + ranks) floats. */
void nw_cluster_fold(nw_cluster *cluster, const nw_fold *fold, const float *made, float *sum, float *scratch);

/* The same in two halves, like an exchange. */
void nw_cluster_start_fold(nw_cluster *cluster, const nw_fold *fold, const float *made, float *scratch,
                           bool overlaps);
void nw_cluster_finish_fold(nw_cluster *cluster, const nw_fold *fold, const float *made, float *sum,
                            const float *scratch);
