#include "sweep/disk.h"

#include <sys/statvfs.h>

#include "base/log.h"

nw_status nw_check_disk(const nw_sweep *sweep, double seconds)
{
    const nw_path folder = nw_path_parent(sweep->checkpoint_path);
    struct statvfs disk;
    /* Some file systems do not know their size. */
    if (statvfs(folder.text, &disk) != 0 || disk.f_blocks == 0)
        return NW_OK;
    int64_t old_checkpoint = 0, shards = 0;
    NW_TRY(nw_path_size(sweep->checkpoint_path, &old_checkpoint));
    for (int64_t block = 0; block < sweep->end; block++)
        shards += sweep->finished[block] ? 0 : sweep->step->shard_bytes;
    const int64_t states = nw_states_bytes(sweep->config, &sweep->extent);
    const int64_t checkpoint = states + sweep->step->checkpoint_bytes;
    /* A checkpoint stays until the next one is whole. */
    const int64_t needed = 2 * checkpoint + shards - old_checkpoint;
    const double free_bytes = (double)disk.f_bavail * (double)disk.f_frsize;
    if ((double)needed <= free_bytes)
        return NW_OK;
    nw_set_message(
        "%s has %s free, and this job needs up to %s more there: %s for its output, and two checkpoints "
        "of %s; free some space, choose another disk, or use fewer windows",
        folder.text, nw_bytes_text((int64_t)free_bytes).text, nw_bytes_text(needed).text,
        nw_bytes_text(shards).text, nw_bytes_text(checkpoint).text);
    /* Estimates of time are rough, and a job that ends before its first checkpoint needs no room for one. */
    const int64_t first_stream =
        sweep->extent.windows[0] * sweep->extent.length * sweep->config->state_width * (int64_t)sizeof(float);
    if (seconds >= 2 * sweep->options->checkpoint_every && (double)first_stream > free_bytes)
        return NW_BAD_INPUT;
    nw_warn("%s", nw_message());
    return NW_OK;
}
