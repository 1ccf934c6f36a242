/* A checkpoint: one durable file on the coordinator, holding all of a sweep's state in a form that does not
 * depend on the rank count. Each piece is followed by a hash of all before it. The hidden states and the
 * moments are the bulk of it: each rank that can see the file writes and reads its own part of those.
 *
 * One sequence of calls both saves and loads, so the two cannot drift apart. Calls are collective. After a
 * failure they do nothing, and what was being loaded must be thrown away. */
#pragma once

#include "base/file.h"
#include "encoding/tensor.h"
#include "method/refine/moments.h"
#include "model/block.h"
#include "sweep/states.h"

/* The pieces are raw structs. Raise this whenever one of them changes its fields or their meaning, or the
 * pieces change their order. A checkpoint of another revision is ignored, and its block is redone. */
enum { NW_CHECKPOINT_REVISION = 10 };

typedef struct {
    nw_cluster *cluster;
    const char *path;
    bool loading;
    nw_status status; /* agreed */
    nw_durable file;
    int descriptor;
    int64_t offset;
    uint64_t hash;
    bool *direct; /* [ranks]: whether each has the file open */
} nw_checkpoint;

/* A checkpoint loads only under the `identity` that it was saved with. Both are read on the coordinator. */
void nw_checkpoint_begin(nw_checkpoint *checkpoint, nw_cluster *cluster, const char *path, uint64_t identity,
                         bool loading);
/* Publishes what was saved. Returns the first failure. */
nw_status nw_checkpoint_end(nw_checkpoint *checkpoint);

/* Agrees on the status of the caller's own work, such as an allocation. True if all is still well. */
bool nw_checkpoint_note(nw_checkpoint *checkpoint, nw_status status);

/* Bytes that the coordinator holds. Loading gives them to every rank. */
void nw_checkpoint_bytes(nw_checkpoint *checkpoint, void *bytes, int64_t size);

/* The same for bytes that only the coordinator has room for. True if all is still well. */
bool nw_checkpoint_piece(nw_checkpoint *checkpoint, void *bytes, int64_t size);

/* A tensor that the coordinator holds, or none. Loading allocates it there, and with `everywhere` on each
 * rank. */
void nw_checkpoint_tensor(nw_checkpoint *checkpoint, nw_tensor *tensor, bool everywhere);

/* The same for a block of that shape, which may be empty. */
void nw_checkpoint_block(nw_checkpoint *checkpoint, const nw_block_shape *shape, nw_block *block,
                         bool everywhere);

/* Sums of which each rank holds a part. Either way the coordinator ends with the totals, the others with
 * zeros. */
void nw_checkpoint_sums(nw_checkpoint *checkpoint, nw_exact_sum *sums, int64_t count);

void nw_checkpoint_product_sum(nw_checkpoint *checkpoint, nw_product_sum *sum);
void nw_checkpoint_states(nw_checkpoint *checkpoint, nw_states *states);

/* Local. The most that those two add to the file, and that a block adds besides its tensors' arrays. */
int64_t nw_checkpoint_product_sum_bytes(const nw_product_sum *sum);
int64_t nw_checkpoint_states_bytes(int64_t windows, int64_t floats);
int64_t nw_checkpoint_block_overhead(const nw_block_shape *shape);
