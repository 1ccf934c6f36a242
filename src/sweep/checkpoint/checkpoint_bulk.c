/* The large parts of a checkpoint. They go in turns of one item a rank. A rank that cannot see the file has
 * the coordinator write and read for it. */
#include "sweep/checkpoint/checkpoint_bulk.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/hash.h"
#include "base/log.h"
#include "base/numbers.h"

/* An NFS client writes whole pages, so no two ranks may share one. This is the largest page of any node. */
enum { ALIGNMENT = 64 << 10 };

/* What the coordinator tells the others of its file. */
typedef struct {
    char path[PATH_MAX];
    uint64_t stamp; /* tells it from any other of that name */
    int64_t stamp_offset;
} sighting;

static int64_t position_of(const nw_checkpoint *checkpoint)
{
    return checkpoint->loading ? checkpoint->offset : checkpoint->file.size;
}

static int open_if_ours(const sighting *file, bool loading)
{
    struct stat about;
    uint64_t stamp = 0;
    int descriptor = open(file->path, (loading ? O_RDONLY : O_RDWR) | O_CLOEXEC | O_NONBLOCK);
    if (descriptor < 0 ||
        (fstat(descriptor, &about) == 0 && S_ISREG(about.st_mode) &&
         pread(descriptor, &stamp, sizeof stamp, file->stamp_offset) == sizeof stamp && stamp == file->stamp))
        return descriptor;
    close(descriptor);
    return -1;
}

void nw_checkpoint_open_bulk(nw_checkpoint *checkpoint)
{
    nw_cluster *cluster = checkpoint->cluster;
    const int rank = nw_cluster_rank(cluster), ranks = nw_cluster_size(cluster);
    const double now = nw_now();
    sighting file = {.stamp = nw_hash(&now, sizeof now, (uint64_t)getpid()),
                     .stamp_offset = position_of(checkpoint)};
    nw_checkpoint_piece(checkpoint, &file.stamp, sizeof file.stamp);
    checkpoint->direct = nw_alloc(ranks, sizeof *checkpoint->direct);
    if (!nw_checkpoint_note(checkpoint, checkpoint->direct ? NW_OK : NW_FAILED))
        return;
    if (rank == 0 && ranks > 1 &&
        ((!checkpoint->loading && fdatasync(checkpoint->file.descriptor) != 0) ||
         !realpath(checkpoint->loading ? checkpoint->path : checkpoint->file.temporary, file.path)))
        file.path[0] = '\0';
    nw_cluster_broadcast(cluster, &file, sizeof file, 0);
    if (rank != 0)
        checkpoint->descriptor = open_if_ours(&file, checkpoint->loading);
    checkpoint->direct[rank] = rank == 0 || checkpoint->descriptor >= 0;
    nw_cluster_gather_shares(cluster, checkpoint->direct, ranks, 1, sizeof *checkpoint->direct, true);
}

static const char *name_of(const nw_checkpoint *checkpoint)
{
    return checkpoint->path ? checkpoint->path : "the checkpoint";
}

nw_status nw_checkpoint_close_bulk(nw_checkpoint *checkpoint)
{
    nw_free(checkpoint->direct);
    if (checkpoint->descriptor < 0)
        return NW_OK;
    const bool writes = !checkpoint->loading && checkpoint->status == NW_OK;
    const int error = writes && fsync(checkpoint->descriptor) != 0 ? errno : 0;
    close(checkpoint->descriptor);
    return error ? nw_fail(NW_FAILED, "%s: cannot write: %s", name_of(checkpoint), strerror(error)) : NW_OK;
}

/* An item is followed by zeros, and by its hash, which ends on the alignment. */
typedef struct {
    nw_checkpoint *checkpoint;
    int64_t offset; /* of the next item */
    uint64_t hash;  /* of all that came before the first */
    float *item;
    char *trailer; /* [ALIGNMENT + 8] */
    nw_pool pool;
} bulk;

static int64_t room_for(int64_t size)
{
    return nw_round_up(size + (int64_t)sizeof(uint64_t), ALIGNMENT);
}

static bool begin(bulk *work, nw_checkpoint *checkpoint, int64_t most_floats)
{
    *work = (bulk){.checkpoint = checkpoint};
    work->item = NW_NEW(&work->pool, float, most_floats);
    work->trailer = NW_NEW(&work->pool, char, ALIGNMENT + 8);
    if (!nw_checkpoint_note(checkpoint, nw_pool_status(&work->pool)))
        return false;
    int64_t start = position_of(checkpoint);
    nw_cluster_broadcast(checkpoint->cluster, &start, sizeof start, 0);
    work->offset = room_for(start);
    nw_checkpoint_piece(checkpoint, work->trailer, work->offset - start - 8);
    work->hash = checkpoint->hash;
    nw_cluster_broadcast(checkpoint->cluster, &work->hash, sizeof work->hash, 0);
    return checkpoint->status == NW_OK;
}

static void end(bulk *work)
{
    if (work->offset > 0)
        work->checkpoint->offset = work->checkpoint->file.size = work->offset;
    nw_pool_free(&work->pool);
}

static nw_status transfer(const bulk *work, int64_t size, int64_t offset)
{
    const nw_checkpoint *checkpoint = work->checkpoint;
    const int descriptor = checkpoint->descriptor >= 0 ? checkpoint->descriptor : checkpoint->file.descriptor;
    const int64_t zeros = room_for(size) - size - 8;
    const char *name = name_of(checkpoint);
    if (checkpoint->loading) {
        NW_TRY(nw_read_at(descriptor, name, work->item, size, offset));
        NW_TRY(nw_read_at(descriptor, name, work->trailer, zeros + 8, offset + size));
    } else {
        memset(work->trailer, 0, (size_t)zeros);
    }
    const uint64_t hash = nw_hash(work->trailer, (size_t)zeros,
                                  nw_hash(work->item, (size_t)size, work->hash + (uint64_t)offset));
    if (checkpoint->loading)
        return memcmp(work->trailer + zeros, &hash, sizeof hash) == 0
                   ? NW_OK
                   : nw_fail(NW_BAD_INPUT, "%s is damaged", name);
    memcpy(work->trailer + zeros, &hash, sizeof hash);
    NW_TRY(nw_write_at(descriptor, name, work->item, size, offset));
    return nw_write_at(descriptor, name, work->trailer, zeros + 8, offset + size);
}

/* The bytes of an item; 0 past the last. */
typedef int64_t item_size(const void *context, int64_t index);

/* Between the file and the `item` of each rank r, which has number first + r. `status` is from getting it. */
static bool take_turn(bulk *work, nw_status status, int64_t first, item_size *size_of, const void *context)
{
    nw_checkpoint *checkpoint = work->checkpoint;
    const int rank = nw_cluster_rank(checkpoint->cluster), ranks = nw_cluster_size(checkpoint->cluster);
    /* The coordinator has one buffer, so its own item is the first that it saves and the last that it loads.
     */
    for (int pass = 0; pass < 2; pass++) {
        const bool serves = (pass == 0) == checkpoint->loading;
        int64_t offset = work->offset;
        for (int owner = 0; owner < ranks && size_of(context, first + owner) > 0; owner++) {
            const int64_t size = size_of(context, first + owner);
            const bool is_served = serves && !checkpoint->direct[owner];
            if (is_served && !checkpoint->loading)
                nw_cluster_move(checkpoint->cluster, work->item, size, owner, 0);
            if (status == NW_OK &&
                (serves ? is_served && rank == 0 : rank == owner && checkpoint->direct[owner]))
                status = transfer(work, size, offset);
            if (is_served && checkpoint->loading)
                nw_cluster_move(checkpoint->cluster, work->item, size, 0, owner);
            offset += room_for(size);
        }
        work->offset = pass == 1 ? offset : work->offset;
    }
    return nw_checkpoint_note(checkpoint, status);
}

static int64_t panel_size(const void *sum, int64_t index)
{
    return index < nw_product_sum_panels(sum) ? 4 * nw_product_sum_floats(sum, index) : 0;
}

int64_t nw_checkpoint_product_sum_bytes(const nw_product_sum *sum)
{
    int64_t bytes = sum->rows ? ALIGNMENT : 0;
    for (int64_t panel = 0; panel < nw_product_sum_panels(sum); panel++)
        bytes += room_for(panel_size(sum, panel)) + (int64_t)sizeof *sum->next_windows;
    return bytes;
}

void nw_checkpoint_product_sum(nw_checkpoint *checkpoint, nw_product_sum *sum)
{
    const int64_t panels = nw_product_sum_panels(sum);
    if (panels == 0)
        return;
    nw_checkpoint_bytes(checkpoint, sum->next_windows, panels * (int64_t)sizeof *sum->next_windows);
    bulk work;
    bool well = begin(&work, checkpoint, NW_MOMENT_PANEL * sum->columns);
    for (int64_t first = 0; first < panels && well; first += nw_cluster_size(checkpoint->cluster)) {
        const nw_row_turn turn = {first * NW_MOMENT_PANEL, NW_MOMENT_PANEL};
        if (!checkpoint->loading)
            nw_product_sum_take_rows(checkpoint->cluster, sum, turn, work.item, false);
        well = take_turn(&work, NW_OK, first, panel_size, sum);
        if (checkpoint->loading && well)
            nw_product_sum_take_rows(checkpoint->cluster, sum, turn, work.item, true);
    }
    end(&work);
}

static int64_t window_size(const void *context, int64_t window)
{
    const nw_states *states = context;
    return window < states->windows ? 4 * states->floats : 0;
}

int64_t nw_checkpoint_states_bytes(int64_t windows, int64_t floats)
{
    return windows && floats ? ALIGNMENT + windows * room_for(4 * floats) : 0;
}

void nw_checkpoint_states(nw_checkpoint *checkpoint, nw_states *states)
{
    if (states->windows == 0)
        return;
    bulk work;
    bool well = begin(&work, checkpoint, states->floats);
    for (int64_t first = 0; first < states->windows && well; first += states->ranks) {
        const int64_t own = first + states->rank;
        const bool gets = !checkpoint->loading && own < states->windows;
        well = take_turn(&work, gets ? nw_states_get(states, own, work.item) : NW_OK, first, window_size,
                         states);
        if (checkpoint->loading && well)
            well = nw_checkpoint_note(checkpoint,
                                      own < states->windows ? nw_states_put(states, own, work.item) : NW_OK);
    }
    end(&work);
}
