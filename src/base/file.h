/* Files that exist whole or not at all, and reads and writes that finish or say why. */
#pragma once

#include "base/status.h"

/* What a durable file is called until it is published. */
#define NW_PARTIAL_SUFFIX ".partial"

/* A new string for free(), or NULL with the message set. */
char *nw_format(const char *format, ...) NW_PRINTF(1);

/* `path` is for the message. A short read is NW_BAD_INPUT; any other failure is NW_FAILED. */
nw_status nw_read_at(int descriptor, const char *path, void *bytes, int64_t size, int64_t offset);
/* The same over all OpenMP threads. */
nw_status nw_read_threaded(int descriptor, const char *path, void *bytes, int64_t size, int64_t offset);
nw_status nw_write_at(int descriptor, const char *path, const void *bytes, int64_t size, int64_t offset);

/* A whole regular file of at most `limit` bytes, with a NUL added. Free *bytes with free(). */
nw_status nw_read_file(const char *path, int64_t limit, char **bytes, int64_t *size);

/* Syncs the closed file `temporary`, renames it to `path` and syncs the folder. On failure, removes it. */
nw_status nw_publish(const char *temporary, const char *path);

/* A file written from start to end under its partial name. */
typedef struct {
    char *path, *temporary;
    int descriptor;
    int64_t size;
} nw_durable;

nw_status nw_durable_create(nw_durable *file, const char *path);
nw_status nw_durable_append(nw_durable *file, const void *bytes, int64_t size);
/* Publishes the file if `status` is NW_OK, else removes it. Returns the first failure.
 * Harmless on a zeroed struct, and after a failed create. */
nw_status nw_durable_close(nw_durable *file, nw_status status);

/* Finds out before long work, as NW_BAD_INPUT, that a durable file could not be made. */
nw_status nw_check_writable(const char *path);

nw_status nw_write_file(const char *path, const void *bytes, int64_t size);

/* Like mkdir -p. */
nw_status nw_make_folders(const char *path);
