/* Reads and writes that finish or say why, and files that exist whole or not at all. What the statuses of a
 * read mean is in paths.h. */
#pragma once

#include "base/paths.h"

/* A new string for free(), or NULL with the message set. */
char *nw_format(const char *format, ...) NW_PRINTF(1);

/* NW_BAD_INPUT unless it is a regular file. Never waits on a pipe. */
nw_status nw_open_regular(const char *path, int *descriptor, int64_t *size);

/* `path` is for the message. A short read is NW_BAD_INPUT; any other failure is NW_FAILED. */
nw_status nw_read_at(int descriptor, const char *path, void *bytes, int64_t size, int64_t offset);
/* The same over all OpenMP threads. */
nw_status nw_read_threaded(int descriptor, const char *path, void *bytes, int64_t size, int64_t offset);
nw_status nw_write_at(int descriptor, const char *path, const void *bytes, int64_t size, int64_t offset);
/* Give it the descriptor that wrote, since on BeeGFS any other syncs nothing. */
nw_status nw_sync(int descriptor, const char *path);
/* NW_FAILED, with errno as the cause. */
nw_status nw_cannot_write(const char *path);

/* A whole regular file of at most `limit` bytes, with a NUL added. Free *bytes with free(). */
nw_status nw_read_file(const char *path, int64_t limit, char **bytes, int64_t *size);

/* The start of a file, by which we know our own. It is empty for anything but a regular file. */
typedef struct {
    char bytes[4096];
    int64_t size, file_size;
} nw_file_head;

nw_status nw_read_head(const char *path, nw_file_head *head);
bool nw_head_has(const nw_file_head *head, const char *mark);
/* Both at once. */
nw_status nw_file_head_has(const char *path, const char *mark, bool *has);

/* As nw_status_of_errno, for making a file or folder: a place where the user may not write is bad input. */
nw_status nw_status_of_creating(int error);
/* Like mkdir -p. */
nw_status nw_make_folders(const char *path);

/* The rest is in durable.c. Under a claim (claim.h), none of it changes a name once that claim is lost. */

#define NW_PARTIAL_SUFFIX ".partial"

/* A file written under a temporary name. That is NAME.partial under a claim. Elsewhere other jobs may be
 * writing the same file, so it is NAME.NODE-PROCESS.partial, and those of dead jobs are removed. */
typedef struct {
    char *path, *temporary;
    int descriptor;
    int64_t size;
} nw_durable;

nw_status nw_durable_create(nw_durable *file, const char *path);
nw_status nw_durable_append(nw_durable *file, const void *bytes, int64_t size);
/* If `status` is NW_OK, syncs the file, renames it and syncs the folder; else removes it. Returns the first
 * failure. Harmless on a zeroed struct, and after a failed create. */
nw_status nw_durable_close(nw_durable *file, nw_status status);

/* Finds out before long work that a durable file could not be made. */
nw_status nw_check_writable(const char *path);

nw_status nw_write_file(const char *path, const void *bytes, int64_t size);

/* Succeeds if there was no such file. */
nw_status nw_remove_file(const char *path);

/* Removes a folder with all that it holds, and follows no link. It is renamed first, so that a part of it is
 * never taken for the whole; the next call removes what a kill has left. Succeeds if there was none. */
nw_status nw_discard_folder(const char *path);
