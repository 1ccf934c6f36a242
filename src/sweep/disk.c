#include "sweep/disk.h"

#include <errno.h>
#include <math.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include "base/log.h"

int64_t nw_sweep_checkpoint_bytes(const nw_config *config, const nw_extent *extent)
{
    enum { SMALL_PIECES = 4096 }; /* the heading, counters, and the hash after each piece */
    const int64_t routed = nw_stream_floats(config) - config->state_width;
    int64_t bytes = SMALL_PIECES + (int64_t)sizeof(nw_position) +
                    nw_checkpoint_states_bytes(extent->windows[1], extent->length * extent->shared_floats);
    for (int stream = 0; stream < NW_STREAMS; stream++)
        bytes += nw_checkpoint_states_bytes(extent->windows[stream], extent->length * config->state_width) +
                 nw_checkpoint_states_bytes(extent->windows[stream], extent->length * routed) +
                 nw_checkpoint_states_bytes(stream ? extent->windows[stream] : 0,
                                            extent->length * extent->kept_floats);
    return bytes;
}

nw_disk nw_disk_of(const char *path)
{
    nw_path place = nw_path_join("", path);
    struct stat about;
    while (stat(place.text, &about) != 0) {
        const nw_path parent = nw_path_parent(place.text);
        if (errno != ENOENT || strcmp(parent.text, place.text) == 0)
            return (nw_disk){0, INT64_MAX};
        place = parent;
    }
    struct statvfs disk;
    /* Some file systems do not know their size. */
    if (statvfs(place.text, &disk) != 0 || disk.f_blocks == 0)
        return (nw_disk){about.st_dev, INT64_MAX};
    return (nw_disk){about.st_dev, (int64_t)fmin((double)disk.f_bavail * (double)disk.f_frsize, 0x1p62)};
}

/* Estimates of time are rough, and a job that ends before a checkpoint needs no room for it. */
static bool is_bound_to_fail(const nw_sweep *sweep, double seconds, int64_t free_bytes,
                             int64_t old_checkpoint)
{
    const int64_t first_stream =
        sweep->extent.windows[0] * sweep->extent.length * sweep->config->state_width * (int64_t)sizeof(float);
    const double every = sweep->options->checkpoint_every;
    return (seconds >= 2 * every && first_stream > free_bytes) ||
           (seconds >= 4 * every && 2 * first_stream - old_checkpoint > free_bytes);
}

nw_status nw_check_disk(const nw_sweep *sweep, double seconds)
{
    const nw_path folder = nw_path_parent(sweep->checkpoint_path);
    const nw_disk disk = nw_disk_of(folder.text);
    int64_t old_checkpoint = 0, shards = sweep->step->run_end ? sweep->step->end_bytes : 0;
    NW_TRY(nw_path_size(sweep->checkpoint_path, &old_checkpoint));
    for (int64_t block = 0; block < sweep->end; block++)
        shards += sweep->finished[block] ? 0 : sweep->step->shard_bytes;
    const nw_disk of_output = sweep->output_path ? nw_disk_of(sweep->output_path) : disk;
    if (of_output.device != disk.device) {
        if (shards > of_output.free_bytes)
            nw_warn("%s has %s free, and this job needs up to %s more there; free some space, or choose "
                    "another disk",
                    sweep->output_path, nw_bytes_text(of_output.free_bytes).text, nw_bytes_text(shards).text);
        shards = 0;
    }
    const int64_t checkpoint =
        nw_sweep_checkpoint_bytes(sweep->config, &sweep->extent) + sweep->step->checkpoint_bytes;
    /* A checkpoint stays until the next one is whole. */
    const int64_t needed = 2 * checkpoint + shards - old_checkpoint;
    if (needed <= disk.free_bytes)
        return NW_OK;
    nw_set_message(
        "%s has %s free, and this job needs up to %s more there: %s for its output, and two checkpoints "
        "of %s; free some space, give a --checkpoint-dir on another disk, or use fewer windows",
        folder.text, nw_bytes_text(disk.free_bytes).text, nw_bytes_text(needed).text,
        nw_bytes_text(shards).text, nw_bytes_text(checkpoint).text);
    if (is_bound_to_fail(sweep, seconds, disk.free_bytes, old_checkpoint))
        return NW_BAD_INPUT;
    nw_warn("%s", nw_message());
    return NW_OK;
}
