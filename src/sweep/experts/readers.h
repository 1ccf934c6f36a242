/* Which ranks read their own experts: those that find the coordinator's model under the same path. */
#pragma once

#include "cluster/cluster.h"
#include "model/model.h"

/* Start from {0}, where the coordinator is the only one. */
typedef struct {
    bool *reads;       /* NULL, or [ranks] */
    nw_source *source; /* of a rank that reads, unless it is the coordinator */
} nw_readers;

/* Collective, and agrees on its status. `model` is as the loader shares it, with a source on the coordinator
 * alone. A rank that finds something else there, or fails to look, does not read, and a warning says why.
 * Close the result whatever the status. */
nw_status nw_find_readers(nw_cluster *cluster, const nw_model *model, bool is_served, nw_readers *readers);

/* Local, like the rest. */
void nw_readers_close(nw_readers *readers);

static inline bool nw_is_reader(const nw_readers *readers, int rank)
{
    return rank == 0 || (readers->reads && readers->reads[rank]);
}

/* On a reader: nw_model_read_over and nw_model_expect, from this rank's own view of the files. */
nw_status nw_read_own(const nw_readers *readers, const nw_model *model, const nw_slot *slot,
                      nw_tensor *tensor);
void nw_expect_own(const nw_readers *readers, const nw_model *model, const nw_slot *slot);
