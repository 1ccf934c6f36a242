/* What a sweep's checkpoints and shards take on disk, and whether they will fit. All calls are local. */
#pragma once

#include "sweep/sweep.h"

/* The most that a checkpoint holds besides the step's own state, but with the states that the step keeps. */
int64_t nw_sweep_checkpoint_bytes(const nw_config *config, const nw_extent *extent);

typedef struct {
    uint64_t device;
    int64_t free_bytes; /* INT64_MAX if the file system does not tell */
} nw_disk;

/* The file system of `path`, or of the nearest folder above it that exists. */
nw_disk nw_disk_of(const char *path);

/* On the coordinator of a sweep that keeps a checkpoint and will run for about `seconds`. Warns if the free
 * space is less than the job may need. Fails if the job is bound to reach a checkpoint that cannot fit. */
nw_status nw_check_disk(const nw_sweep *sweep, double seconds);
