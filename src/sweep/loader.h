/* Brings a model's tensors from the coordinator to every rank. The coordinator's files are read and written
 * by one background thread while the ranks work. The ranks of a node share one copy of each matrix, so none
 * may change it. Calls are collective and agree on their status, unless marked local. */
#pragma once

#include <pthread.h>

#include "cluster/cluster.h"
#include "model/outer.h"
#include "sweep/experts/readers.h"

typedef nw_status nw_deferred_write(void *context);

typedef struct {
    nw_cluster *cluster;
    nw_model model;     /* only the coordinator's has a source */
    nw_readers readers; /* of experts */
    bool reads_ahead;   /* costs the coordinator a second block of memory; without it no thread is started */

    /* The background thread owns these while it runs. */
    pthread_t thread;
    bool running;
    int threads;
    nw_deferred_write *writer;
    void *write_context;
    int64_t wanted; /* the block to read, or -1 */
    nw_block ahead; /* empty, or a block that was read ahead */
    nw_status status;
    char message[NW_MESSAGE_BYTES];
} nw_loader;

nw_status nw_loader_open(nw_cluster *cluster, const char *path, nw_loader *loader);
/* For a model that is only scored: see export/served.h. */
nw_status nw_loader_open_served(nw_cluster *cluster, const char *path, const char *original,
                                nw_loader *loader);
/* Local. Harmless on a zeroed struct. */
void nw_loader_close(nw_loader *loader);

/* Replaces `block` by all of one but its experts. `next` is the block that will be wanted after this one, or
 * -1. */
nw_status nw_load_block(nw_loader *loader, int64_t index, int64_t next, nw_block *block);

/* Adds some slots to a block that nw_block_create made from the model's shape, without reading ahead. A block
 * that is too large to hold can so be taken in groups. */
nw_status nw_load_slots(nw_loader *loader, nw_range slots, nw_block *block);

/* Rows of a tensor outside the blocks. An absent one leaves *tensor zeroed. */
nw_status nw_load_outer(nw_loader *loader, nw_outer which, int64_t first, int64_t count, nw_tensor *tensor);
nw_status nw_load_rows(nw_loader *loader, const nw_slot *slot, nw_range rows, nw_tensor *tensor);

/* All those that are not tables. Free the pool whatever the status. */
nw_status nw_load_outer_values(nw_loader *loader, nw_outer_values *outer);

/* Local, on the coordinator. After nw_loader_wait: has `writer` run beside the next block, or by the next
 * nw_loader_wait. */
void nw_loader_defer(nw_loader *loader, nw_deferred_write *writer, void *context);

/* Local. Returns once the coordinator's files are free to use and no write is left. */
nw_status nw_loader_wait(nw_loader *loader);

/* Gives every rank the coordinator's tensor, if it has one. `status` is the coordinator's from getting it. */
nw_status nw_broadcast_tensor(nw_cluster *cluster, nw_status status, nw_tensor *tensor);

/* Takes a tensor from one rank to another, in place of one that may be zeroed, whose memory it keeps if the
 * layout is the same. `status` is from getting it. */
nw_status nw_move_tensor(nw_cluster *cluster, nw_status status, nw_tensor *tensor, int from, int to);
