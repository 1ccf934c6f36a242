#include "sweep/checkpoint/checkpoint.h"

#include "base/hash.h"
#include "base/memory.h"
#include "sweep/checkpoint/checkpoint_bulk.h"
#include "sweep/loader.h"

static bool is_coordinator(const nw_checkpoint *checkpoint)
{
    return nw_cluster_rank(checkpoint->cluster) == 0;
}

bool nw_checkpoint_note(nw_checkpoint *checkpoint, nw_status status)
{
    if (checkpoint->status == NW_OK)
        checkpoint->status = nw_cluster_agree(checkpoint->cluster, status);
    return checkpoint->status == NW_OK;
}

/* The first bytes of the file. */
typedef struct {
    char magic[24];
    int64_t revision;
} heading;

static const heading our_heading = {"nowag checkpoint", NW_CHECKPOINT_REVISION};

static nw_status open_for_loading(nw_checkpoint *checkpoint)
{
    heading found = {0};
    int64_t size = 0;
    NW_TRY(nw_open_regular(checkpoint->path, &checkpoint->descriptor, &size));
    NW_TRY(nw_read_at(checkpoint->descriptor, checkpoint->path, &found, sizeof found, 0));
    checkpoint->offset = sizeof found;
    if (memcmp(&found, &our_heading, sizeof found) != 0)
        return nw_fail(NW_BAD_INPUT, "%s is damaged, or was written by another version of nowag",
                       checkpoint->path);
    return NW_OK;
}

static nw_status open_for_saving(nw_checkpoint *checkpoint)
{
    NW_TRY(nw_durable_create(&checkpoint->file, checkpoint->path));
    return nw_durable_append(&checkpoint->file, &our_heading, sizeof our_heading);
}

void nw_checkpoint_begin(nw_checkpoint *checkpoint, nw_cluster *cluster, const char *path, uint64_t identity,
                         bool loading)
{
    *checkpoint = (nw_checkpoint){.cluster = cluster,
                                  .path = path,
                                  .loading = loading,
                                  .descriptor = -1,
                                  .hash = nw_hash_text("nowag checkpoint " NW_VERSION, identity)};
    nw_status status = NW_OK;
    if (is_coordinator(checkpoint))
        status = loading ? open_for_loading(checkpoint) : open_for_saving(checkpoint);
    if (nw_checkpoint_note(checkpoint, status))
        nw_checkpoint_open_bulk(checkpoint);
}

nw_status nw_checkpoint_end(nw_checkpoint *checkpoint)
{
    nw_checkpoint_note(checkpoint, nw_checkpoint_close_bulk(checkpoint));
    nw_checkpoint_note(checkpoint, nw_durable_close(&checkpoint->file, checkpoint->status));
    return checkpoint->status;
}

static nw_status transfer(nw_checkpoint *checkpoint, void *bytes, int64_t size)
{
    uint64_t stored = 0;
    if (checkpoint->loading) {
        NW_TRY(nw_read_at(checkpoint->descriptor, checkpoint->path, bytes, size, checkpoint->offset));
        NW_TRY(nw_read_at(checkpoint->descriptor, checkpoint->path, &stored, sizeof stored,
                          checkpoint->offset + size));
        checkpoint->offset += size + (int64_t)sizeof stored;
    }
    checkpoint->hash = nw_hash(bytes, (size_t)size, checkpoint->hash);
    if (checkpoint->loading)
        return stored == checkpoint->hash
                   ? NW_OK
                   : nw_fail(NW_BAD_INPUT, "%s is damaged, or from another job or version", checkpoint->path);
    NW_TRY(nw_durable_append(&checkpoint->file, bytes, size));
    return nw_durable_append(&checkpoint->file, &checkpoint->hash, sizeof checkpoint->hash);
}

bool nw_checkpoint_piece(nw_checkpoint *checkpoint, void *bytes, int64_t size)
{
    bool works = checkpoint->status == NW_OK && is_coordinator(checkpoint);
    return nw_checkpoint_note(checkpoint, works ? transfer(checkpoint, bytes, size) : NW_OK);
}

void nw_checkpoint_bytes(nw_checkpoint *checkpoint, void *bytes, int64_t size)
{
    if (nw_checkpoint_piece(checkpoint, bytes, size) && checkpoint->loading)
        nw_cluster_broadcast(checkpoint->cluster, bytes, size, 0);
}

static nw_status transfer_tensor(nw_checkpoint *checkpoint, nw_tensor *tensor)
{
    nw_layout layout = tensor->layout;
    NW_TRY(transfer(checkpoint, &layout, sizeof layout));
    if (layout.rows == 0)
        return NW_OK;
    if (checkpoint->loading)
        NW_TRY(nw_tensor_alloc(tensor, &layout));
    nw_span parts[NW_TENSOR_PARTS];
    for (int part = 0, count = nw_tensor_parts(tensor, parts); part < count; part++)
        NW_TRY(transfer(checkpoint, parts[part].bytes, parts[part].size));
    return NW_OK;
}

void nw_checkpoint_tensor(nw_checkpoint *checkpoint, nw_tensor *tensor, bool everywhere)
{
    if (checkpoint->status != NW_OK)
        return;
    if (checkpoint->loading)
        nw_tensor_free(tensor);
    nw_status status = is_coordinator(checkpoint) ? transfer_tensor(checkpoint, tensor) : NW_OK;
    if (checkpoint->loading && everywhere)
        checkpoint->status = nw_broadcast_tensor(checkpoint->cluster, status, tensor);
    else
        nw_checkpoint_note(checkpoint, status);
}

void nw_checkpoint_block(nw_checkpoint *checkpoint, const nw_block_shape *shape, nw_block *block,
                         bool everywhere)
{
    bool exists = block->shape != NULL;
    nw_checkpoint_bytes(checkpoint, &exists, sizeof exists);
    if (checkpoint->status != NW_OK || !exists ||
        !nw_checkpoint_note(checkpoint, block->shape ? NW_OK : nw_block_create(shape, block)))
        return;
    for (int slot = 0; slot < shape->slot_count; slot++)
        nw_checkpoint_tensor(checkpoint, &block->tensors[slot], everywhere);
}

int64_t nw_checkpoint_block_overhead(const nw_block_shape *shape)
{
    return shape->slot_count * (int64_t)(sizeof(nw_layout) + (1 + NW_TENSOR_PARTS) * sizeof(uint64_t));
}

void nw_checkpoint_sums(nw_checkpoint *checkpoint, nw_exact_sum *sums, int64_t count)
{
    if (checkpoint->status != NW_OK)
        return;
    if (!checkpoint->loading)
        nw_cluster_sum_exact(checkpoint->cluster, sums, count);
    if (!is_coordinator(checkpoint))
        memset(sums, 0, (size_t)count * sizeof *sums);
    nw_checkpoint_piece(checkpoint, sums, count * (int64_t)sizeof *sums);
}
