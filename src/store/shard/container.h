/* An HDF5 file of named arrays. HDF5 only places the chunks: zstd runs outside it, over OpenMP threads. */
#pragma once

#include "store/entry.h"

typedef struct nw_container nw_container;

/* The dataset OWNER.PART: [rows, columns], or [rows] if `columns` is 0. One without rows is not stored. */
typedef struct {
    const char *owner, *part;
    int type; /* an nw_dtype, or NW_BYTES */
    int64_t rows, columns;
} nw_array;

int64_t nw_array_bytes(const nw_array *array);

/* A close upper bound on what it adds to a file that skips zstd. */
int64_t nw_array_file_bytes(const nw_array *array);

nw_status nw_container_create(const char *path, nw_container **container);
/* From now on, chunks rest as they are. */
void nw_container_skip_zstd(nw_container *container);
/* For reading. Nothing in the file can make it open another. */
nw_status nw_container_open(const char *path, nw_container **container);
/* Returns the first failure. Harmless on NULL. */
nw_status nw_container_close(nw_container *container, nw_status status);

/* Supplies some of an array's bytes, which are whole elements. */
typedef nw_status nw_array_supply(void *context, int64_t offset, int64_t size, void *bytes);

nw_status nw_container_write(nw_container *container, const nw_array *array, nw_array_supply *supply,
                             void *context);

/* Some of an array's bytes. NW_BAD_INPUT unless the dataset is exactly as described. */
nw_status nw_container_read(nw_container *container, const nw_array *array, int64_t offset, int64_t size,
                            void *bytes);

/* The most that one read or write allocates. */
int64_t nw_container_buffer_bytes(int threads);
