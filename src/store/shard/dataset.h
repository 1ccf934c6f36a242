/* Every call into HDF5: files, and datasets whose chunks are moved as they rest. */
#pragma once

#include <hdf5.h>

#include "store/shard/container.h"

enum { NW_ZSTD_LEVEL = 1, NW_CHUNK_BYTES = 1 << 20 };

struct nw_container {
    char *path;
    hid_t file;
    bool writing, skips_zstd;
    int64_t array_bytes; /* written so far, before zstd */
};

/* Chunks are runs of whole rows. */
typedef struct {
    const nw_container *container;
    char name[3 * NW_MAX_NAME_BYTES + 32];
    hid_t handle;
    int64_t chunk_rows, chunk_bytes;
} nw_dataset;

/* Close the dataset after a failure too. */
nw_status nw_dataset_create(const nw_container *container, const nw_array *array, nw_dataset *dataset);
nw_status nw_dataset_open(const nw_container *container, const nw_array *array, nw_dataset *dataset);
nw_status nw_dataset_close(nw_dataset *dataset, nw_status status);

nw_status nw_dataset_put_chunk(const nw_dataset *dataset, int64_t chunk, const void *frame, int64_t size);
/* *filtered is false if the writer skipped zstd. */
nw_status nw_dataset_get_chunk(const nw_dataset *dataset, int64_t chunk, void *frame, int64_t capacity,
                               int64_t *size, bool *filtered);

/* NW_BAD_INPUT, with a message that names the file and the dataset. */
nw_status nw_dataset_refuse(const nw_dataset *dataset, const char *fault);
